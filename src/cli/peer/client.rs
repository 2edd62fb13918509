//! A client that sends one message at a time.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::time::timeout;

use crate::config::{self, Config, Endpoint};
use crate::connector::{Tls, Wire};
use crate::smpp::receipt::Receipt;
use crate::smpp::{Bind, Command, Cursor, Draft, Header, OK, Role, Sequence, Sm, Status};

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, clap::Args)]
pub struct Login {
    /// Where to bind [default: the first incoming connector in --dir, else 127.0.0.1:2775]
    #[arg(long, value_name = "HOST:PORT", value_parser = Endpoint::parse)]
    pub address: Option<Endpoint>,
    /// The system_id to bind with
    #[arg(long)]
    pub user: String,
    /// The password; it is asked for if left out
    #[arg(long, env = "SMPP_PASSWORD", hide_env_values = true)]
    pub password: Option<String>,
    /// Use TLS, trusting the system's CAs
    #[arg(long)]
    pub tls: bool,
    /// Use TLS, trusting the CA in this PEM file
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
}

impl Login {
    /// Without --address, uses the address and TLS certificate of the first incoming connector in
    /// `dir`'s server.cfg.
    pub fn default_to_gateway_in(&mut self, dir: &Path) -> anyhow::Result<()> {
        let file = dir.join(config::FILE_NAME);
        // An unreadable server.cfg is no error: only the package's own user may read its directory.
        if self.address.is_some() || std::fs::File::open(&file).is_err() {
            return Ok(());
        }
        let config = Config::load_for_command(&file)?;
        if let Some(listener) = config.connectors.iter().find(|it| it.incoming().is_some()) {
            let host = match &*listener.address.host {
                "0.0.0.0" => "127.0.0.1",
                "::" => "::1",
                host => host,
            };
            self.address = Some(Endpoint { host: host.into(), ..listener.address });
            if let Some((_, certificate)) =
                listener.tls.as_ref().and_then(|tls| tls.identity.as_ref())
            {
                self.ca_file.get_or_insert_with(|| certificate.clone());
            }
        }
        Ok(())
    }

    pub fn address(&self) -> Endpoint {
        self.address.clone().unwrap_or(Endpoint { host: "127.0.0.1".into(), port: 2775 })
    }

    pub async fn bind(&mut self, role: Role) -> anyhow::Result<Wire> {
        let address = self.address();
        let password = self.password.take().map_or_else(crate::cli::user::read_password, Ok)?;
        let password = self.password.insert(password).as_bytes();
        let files = (self.tls || self.ca_file.is_some())
            .then(|| config::Tls { identity: None, ca_file: self.ca_file.clone() });
        let tls = files.map(|files| Tls::client(&files, &address.host)).transpose()?;
        let bound = async {
            let mut wire = Wire::dial(&address, None, 0, tls.as_ref()).await?;
            wire.bind(
                role,
                Bind {
                    system_id: self.user.as_bytes(),
                    password,
                    system_type: b"",
                    version: Bind::VERSION,
                    range: Default::default(),
                },
                1,
            )
            .await?;
            Ok(wire)
        };
        timeout(RESPONSE_TIMEOUT, bound).await.context("the bind was not answered")?
    }
}

/// A receipt or a mobile-originated message that was delivered to the client.
pub struct Delivery {
    /// If this is a final receipt, the id of the message that the receipt is about.
    pub final_receipt_for: Option<String>,
    pub description: String,
}

pub struct Client {
    wire: Wire,
    sequence: Sequence,
    wants_receipts: bool,
    deliveries: VecDeque<Delivery>,
}

impl Client {
    /// Binds as a transmitter unless receipts are wanted, so that the client does not consume
    /// deliveries meant for the user's other binds.
    pub async fn bind(login: &mut Login, wants_receipts: bool) -> anyhow::Result<Client> {
        let wire =
            login.bind(if wants_receipts { Role::Transceiver } else { Role::Transmitter }).await?;
        let sequence = Sequence::default();
        sequence.next();
        Ok(Client { wire, sequence, wants_receipts, deliveries: VecDeque::new() })
    }

    /// Sends a text, in parts if it is long. Returns each part's id, or the status that refused it.
    pub async fn submit(
        &mut self,
        draft: &Draft<'_>,
    ) -> anyhow::Result<Vec<Result<String, Status>>> {
        let parts = draft.parts(fastrand::u8(..), self.wants_receipts.into());
        let mut answers = Vec::new();
        for part in parts.context("the text takes more than 255 SMS")? {
            let (status, body) = self.request(Command::SubmitSm, &part).await?;
            answers.push(if status == OK {
                Ok(String::from_utf8_lossy(Cursor::new(&body).loose_string()).into())
            } else {
                Err(status)
            });
        }
        Ok(answers)
    }

    async fn request(
        &mut self,
        command: Command,
        body: &[u8],
    ) -> anyhow::Result<(Status, Vec<u8>)> {
        let request = Header::request(command, self.sequence.next());
        request.write(&mut self.wire.output, body);
        loop {
            let (header, body) =
                timeout(RESPONSE_TIMEOUT, self.next()).await.context("no answer came")??;
            if header.command.is_response() && header.sequence == request.sequence {
                return Ok((header.status, body));
            }
        }
    }

    /// Reads the next PDU, answers it if it is a request, and queues it if it is a delivery.
    async fn next(&mut self) -> anyhow::Result<(Header, Vec<u8>)> {
        let (header, body) = self.wire.read_one().await?;
        match (header.command, Sm::parse(header.command, &body)) {
            (Command::Unbind, _) => bail!("the server unbound"),
            (Command::DeliverSm | Command::DataSm, Ok(sm)) => {
                header.answer(OK).write(&mut self.wire.output, b"\0");
                let receipt = Receipt::of(&sm);
                let id = receipt
                    .as_ref()
                    .filter(|receipt| receipt.is_final())
                    .and_then(|receipt| receipt.tlv_id().or(receipt.text_id()));
                let what = if receipt.is_some() { "receipt" } else { "message" };
                let description = format!(
                    "{what} from {}: {}",
                    sm.source.digits.escape_ascii(),
                    sm.text().escape_debug()
                );
                self.deliveries.push_back(Delivery {
                    final_receipt_for: id.map(|id| String::from_utf8_lossy(id).into()),
                    description,
                });
            }
            (command, _) if !command.is_response() => {
                header.answer(OK).write(&mut self.wire.output, &[])
            }
            _ => {}
        }
        Ok((header, body))
    }

    pub async fn next_delivery(&mut self) -> anyhow::Result<Delivery> {
        loop {
            match self.deliveries.pop_front() {
                Some(delivery) => return Ok(delivery),
                None => drop(self.next().await?),
            }
        }
    }

    /// Unbinds, and returns the deliveries that `next_delivery` has not yet returned.
    pub async fn unbind(mut self) -> VecDeque<Delivery> {
        let _ = self.request(Command::Unbind, &[]).await;
        self.deliveries
    }
}
