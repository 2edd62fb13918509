//! `emgd sink`

use super::peer::smsc;
use crate::config::Endpoint;
use crate::connector::Ports;
use crate::logfmt::Escaped;
use crate::smpp::Sm;
use crate::time::Time;

#[derive(clap::Args)]
pub struct Options {
    /// Where to listen; any login is accepted
    #[arg(long, alias = "listen", default_value = "127.0.0.1:2776", value_name = "HOST:PORT", value_parser = Endpoint::parse)]
    address: Endpoint,
    /// Print nothing for each message
    #[arg(long)]
    quiet: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let listener = Ports::default().listen("", &options.address).await?;
    say!("Listening on {}", listener.local_addr()?);
    let show = move |messages: &[Sm]| {
        for sm in messages.iter().filter(|_| !options.quiet) {
            let (from, to) = (Escaped(sm.source.digits), Escaped(sm.destination.digits));
            say!("{} from={from} to={to} text={}", Time::wall(), Escaped(sm.text().as_bytes()));
        }
    };
    Ok(smsc::serve(listener, smsc::IdForm::Counted, show).await?)
}
