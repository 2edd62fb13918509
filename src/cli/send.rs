//! `emgd send`

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::peer::{Client, Login};
use crate::smpp::{Draft, StatusName};
use crate::time::parse_span;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    login: Login,
    /// The destination
    #[arg(long)]
    to: String,
    /// The sender: a number or a name
    #[arg(long, default_value = "emgd")]
    from: String,
    /// The text; a long one goes in parts
    #[arg(long, default_value = "Hello from emgd", allow_hyphen_values = true)]
    text: String,
    /// How many times to send it
    #[arg(long, default_value_t = 1)]
    count: u32,
    /// Ask for receipts and wait for them. This also takes what else waits for the user
    #[arg(long)]
    receipt: bool,
    /// How long to wait for receipts
    #[arg(long, default_value = "30S", value_parser = parse_span)]
    wait: Duration,
}

pub async fn run(dir: &Path, mut options: Options) -> anyhow::Result<()> {
    options.login.default_to_gateway_in(dir)?;
    let mut client = Client::bind(&mut options.login, options.receipt).await?;
    let (mut awaiting_receipt, mut refused) = (HashSet::new(), 0);
    for _ in 0..options.count {
        for answer in client
            .submit(&Draft { source: &options.from, destination: &options.to, text: &options.text })
            .await?
        {
            match &answer {
                Ok(id) => say!("accepted with id {}", id.escape_debug()),
                Err(status) => say!("refused with {}", StatusName(*status)),
            }
            refused += u32::from(answer.is_err());
            awaiting_receipt.extend(answer.ok().filter(|_| options.receipt));
        }
    }
    let receipts = tokio::time::timeout(options.wait, async {
        while !awaiting_receipt.is_empty() {
            let delivery = client.next_delivery().await?;
            say!("{}", delivery.description);
            awaiting_receipt.retain(|id| Some(id) != delivery.final_receipt_for.as_ref());
        }
        anyhow::Ok(())
    });
    let receipts = receipts.await;
    client.unbind().await.iter().for_each(|delivery| say!("{}", delivery.description));
    receipts.ok().context("not all receipts came in time; see --wait")??;
    ensure!(refused == 0, "refused: {refused}");
    Ok(())
}
