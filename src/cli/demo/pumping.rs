//! `emgd demo --pumping`

use std::time::Duration;

use crate::cli::peer::{Client, Login};
use crate::daemon::Handle;
use crate::history::trace::Query;
use crate::smpp::Draft;
use crate::time::Clock;

const SIGN_INS_A_ROUND: u64 = 20;
const PUMPED_A_ROUND: u64 = 200;

/// A round's name and, if the round has an attack, a function that gives the n-th number attacked.
type Round = (&'static str, Option<fn(u64) -> u64>);

const ROUNDS: [Round; 6] = [
    ("no attack", None),
    ("a run of numbers", Some(|n| 998_901_234_000 + n)),
    ("the run goes on", Some(|n| 998_901_234_200 + n)),
    ("all over a new country", Some(|n| 994_500_000_000 + scattered(n))),
    ("more of that", Some(|n| 994_550_000_000 + scattered(n))),
    ("no attack", None),
];

fn scattered(n: u64) -> u64 {
    n * 7_368_787 % 10_000_000
}

/// Takes the policies from the manual's recipe, so that the demo shows what the manual recommends.
pub fn recipe() -> &'static str {
    let manual = include_str!("../../../docs/recipes.md");
    let section = manual.split("## Pumping, with confirmations").nth(1).unwrap_or("");
    section.split("```").nth(1).unwrap_or("").trim_start_matches("cfg")
}

/// Submits a one-time code to `number`. Returns the message id if the message was accepted.
async fn send_code(client: &mut Client, number: u64) -> anyhow::Result<Option<u64>> {
    let draft =
        Draft { source: "Demo", destination: &number.to_string(), text: "Your code is 4711" };
    Ok(client.submit(&draft).await?.into_iter().flatten().find_map(|id| id.parse().ok()))
}

pub async fn show(login: &mut Login, handle: &Handle, clock: Clock) -> anyhow::Result<()> {
    say!(
        "emgd has the manual's recipe \"Pumping, with confirmations\". People in Sweden sign in, and the"
    );
    say!(
        "application confirms the four codes in five that are used. Nobody types in a fraudster's codes.\n"
    );
    say!("   TIME  ATTACK                   SIGN-INS PASSED  ATTACK STOPPED");
    let mut client = Client::bind(login, false).await?;
    let (mut people, mut all_passed, mut all_pumped, mut all_stopped) = (0, 0, 0, 0);
    for (name, attack) in ROUNDS {
        let (mut passed, mut pumped, mut stopped) = (0, 0, 0);
        for _ in 0..SIGN_INS_A_ROUND {
            people += 1;
            let id = send_code(&mut client, 46_700_000_000 + scattered(people)).await?;
            passed += u64::from(id.is_some());
            if id.is_some() && people % 5 != 0 {
                handle.confirm(Query { id, to: None, user: None, most: 1 }).await?;
            }
            for number in attack.iter().cycle().take((PUMPED_A_ROUND / SIGN_INS_A_ROUND) as usize) {
                stopped += u64::from(send_code(&mut client, number(pumped)).await?.is_none());
                pumped += 1;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let stops = if pumped > 0 { format!("{stopped} of {pumped}") } else { "-".into() };
        let passes = format!("{passed} of {SIGN_INS_A_ROUND}");
        say!("{:5.1} s  {name:<23}  {passes:>15}  {stops:>14}", clock.elapsed().as_secs_f64());
        (all_passed, all_pumped, all_stopped) =
            (all_passed + passed, all_pumped + pumped, all_stopped + stopped);
    }
    client.unbind().await;
    say!(
        "\n{all_passed} of {people} sign-ins passed, and {all_stopped} of {all_pumped} pumped messages were stopped."
    );
    handle.status().await?.alarms.iter().for_each(|alarm| say!("Alarm: {alarm}"));
    handle.overrides(0, 10).await?.iter().for_each(|ban| say!("Override {}: {ban}", ban.id));
    Ok(())
}
