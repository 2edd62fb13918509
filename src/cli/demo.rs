//! `emgd demo`

mod pumping;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;

use super::peer::{Client, Login, smsc};
use crate::admin::Server;
use crate::config::{self, Endpoint};
use crate::logs::Echo;
use crate::smpp::{Draft, Sm, StatusName};
use crate::throttle::Secret;
use crate::time::Clock;
use crate::users::Password;
use crate::users::edit::{self, Edit};

const USER: &str = "demo";

#[derive(clap::Args)]
pub struct Options {
    /// End after the show, instead of staying up for your own client
    #[arg(long)]
    exit: bool,
    /// Show an SMS pumping attack being stopped while real sign-ins pass
    #[arg(long)]
    pumping: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let dir = tempfile::Builder::new().prefix("emgd-demo-").tempdir()?;
    let operator = TcpListener::bind("127.0.0.1:0").await?;
    let (proxy, admin) = (free_port(2775).await?, free_port(9775).await?);
    let password = hex::encode(&Secret::random()?.0[..4]);
    write_config_and_user(
        dir.path(),
        proxy,
        operator.local_addr()?,
        admin,
        &password,
        options.pumping,
    )?;

    let clock = Clock::start();
    let (arrival, arrivals) = flume::bounded(16);
    tokio::spawn(smsc::serve(operator.into(), smsc::IdForm::Counted, move |messages: &[Sm]| {
        for sm in messages.iter().filter(|_| !options.pumping) {
            print_event(
                clock,
                &format!("SMSC got   {:?} for {}", sm.text(), sm.destination.digits.escape_ascii()),
            );
            let _ = arrival.try_send(());
        }
    }));
    let server = Server::start(dir.path(), Echo::None).await?;
    let (handle, serving) = (server.daemon.handle.clone(), tokio::spawn(server.run()));
    let address = Endpoint { host: proxy.ip().to_string(), port: proxy.port() };
    let mut login = Login {
        address: Some(address),
        user: USER.into(),
        password: Some(password.clone()),
        tls: false,
        ca_file: None,
    };
    if options.pumping {
        pumping::show(&mut login, &handle, clock).await?;
    } else {
        show(&mut login, &arrivals, clock).await?;
    }
    drop(handle);
    if options.exit {
        rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::TERM)?;
    } else {
        let (program, dir) =
            (std::env::args().next().unwrap_or("emgd".into()), dir.path().display());
        say!(
            "\nThe demo stays up. Bind your own client to {proxy} as {USER}, password {password}, or try:"
        );
        say!(
            "  {program} send --address {proxy} --user {USER} --password {password} --to 99955501"
        );
        say!("  {program} --dir {dir} explain --user {USER} --to 99912345");
        say!("The status page is at http://{admin}/. Ctrl-C ends the demo and removes {dir}.");
    }
    serving.await?
}

fn print_event(clock: Clock, event: &str) {
    say!("{:5.1} s  {event}", clock.elapsed().as_secs_f64());
}

async fn show(
    login: &mut Login,
    arrivals: &flume::Receiver<()>,
    clock: Clock,
) -> anyhow::Result<()> {
    say!("emgd stands between a client and a simulated SMSC, with two policies:");
    say!("  incoming: 3 messages to a recipient in 15 minutes; more are rejected");
    say!("  outgoing: 1 message to a recipient in a second; more are delayed\n");
    let (mut client, mut accepted) = (Client::bind(login, false).await?, 0);
    let codes = ["code 1", "code 2", "code 3", "code 4"].map(|text| ("99912345", text));
    for (destination, text) in codes.into_iter().chain([("99967890", "hello")]) {
        for answer in client.submit(&Draft { source: "Demo", destination, text }).await? {
            accepted += usize::from(answer.is_ok());
            let answer = answer.map_or_else(
                |status| format!("rejected with {}", StatusName(status)),
                |id| format!("accepted with id {id}"),
            );
            print_event(clock, &format!("client sent {text:?} to {destination}: {answer}"));
        }
    }
    client.unbind().await;
    for _ in 0..accepted {
        tokio::time::timeout(Duration::from_secs(30), arrivals.recv_async())
            .await
            .context("a message did not arrive")??;
    }
    say!("\nTwo passed at once, two were delayed, and one was rejected.");
    Ok(())
}

/// Returns a loopback address with the `usual` port if that is free, or else with any free port.
async fn free_port(usual: u16) -> std::io::Result<SocketAddr> {
    match TcpListener::bind(("127.0.0.1", usual)).await {
        Ok(listener) => listener.local_addr(),
        Err(_) => TcpListener::bind("127.0.0.1:0").await?.local_addr(),
    }
}

/// Creates the demo's user, and writes the example configuration with the demo's addresses and an
/// outgoing limit that is short enough to watch.
fn write_config_and_user(
    dir: &Path,
    proxy: SocketAddr,
    operator: SocketAddr,
    admin: SocketAddr,
    password: &str,
    with_recipe: bool,
) -> anyhow::Result<()> {
    let text = super::init::STARTER
        .replace("127.0.0.1:2776", &operator.to_string())
        .replace("127.0.0.1:2775\n", &format!("{proxy}\n"))
        .replace("#ADMIN=127.0.0.1:9775", &format!("ADMIN={admin}"))
        .replace("10 messages a minute", "1 message a second")
        .replace("LIMIT=10\nTIMESPAN=1M", "LIMIT=1\nTIMESPAN=1S");
    std::fs::write(
        dir.join(config::FILE_NAME),
        text + if with_recipe { pumping::recipe() } else { "" },
    )?;
    let (database, hash) =
        (dir.join("emg.db"), Password::hash(password.as_bytes()).map_err(anyhow::Error::msg)?);
    edit::create(&database)?;
    edit::apply(&database, Edit::Add, USER, vec![("password", hash.into())])?;
    Ok(())
}
