//! The probe's binds: one that sends, and one that receives if the first does not.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::bail;
use tokio::time::timeout;

use crate::connector::Wire;
use crate::smpp::{Command, Header, OK, Sequence, Status};

const FAREWELL: Duration = Duration::from_secs(2);

/// A PDU, with the index of the bind that it came on.
pub struct Heard {
    bind: usize,
    pub header: Header,
    pub body: Vec<u8>,
}

pub struct Binds {
    wires: Vec<Wire>,
    sequence: Sequence,
    /// The deliver_sm and data_sm that have no answer yet.
    deliveries: VecDeque<Heard>,
    later: Status,
    turned_away: usize,
}

impl Binds {
    /// Each wire has used the sequence number 1.
    pub fn new(sender: Wire, later: Status) -> Binds {
        let sequence = Sequence::default();
        sequence.next();
        Binds { wires: vec![sender], sequence, deliveries: VecDeque::new(), later, turned_away: 0 }
    }

    pub fn add_receiver(&mut self, wire: Wire) {
        self.wires.push(wire);
    }

    /// Reads one PDU, and returns it if it is a response.
    async fn hear(&mut self) -> anyhow::Result<Option<Heard>> {
        let (bind, read) = match &mut self.wires[..] {
            [sender, receiver] => tokio::select! {
                read = sender.read_one() => (0, read),
                read = receiver.read_one() => (1, read),
            },
            wires => (0, wires[0].read_one().await),
        };
        let (header, body) = read?;
        let (heard, output) = (Heard { bind, header, body }, &mut self.wires[bind].output);
        match header.command {
            command if command.is_response() => return Ok(Some(heard)),
            Command::DeliverSm | Command::DataSm => self.deliveries.push_back(heard),
            Command::EnquireLink => header.answer(OK).write(output, &[]),
            Command::Unbind => {
                header.answer(OK).write(output, &[]);
                bail!("the SMSC unbound");
            }
            Command::AlertNotification | Command::Outbind => {}
            _ => header.nack(Status::EsmeRinvcmdid).write(output, &[]),
        }
        Ok(None)
    }

    /// What is delivered meanwhile waits for `delivery`, since a receipt may overtake its answer.
    pub async fn request(
        &mut self,
        command: Command,
        body: &[u8],
    ) -> anyhow::Result<(Status, Vec<u8>)> {
        self.turn_all_away();
        let request = Header::request(command, self.sequence.next());
        request.write(&mut self.wires[0].output, body);
        loop {
            let Some(Heard { header, body, .. }) = self.hear().await? else { continue };
            match (header.command, header.status) {
                (Command::GenericNack, OK) => return Ok((Status::EsmeRunknownerr, body)),
                (Command::GenericNack, status) => return Ok((status, body)),
                (_, status) if header.sequence == request.sequence => return Ok((status, body)),
                _ => {}
            }
        }
    }

    /// The next one, which the caller must `take` or `turn_away`. It keeps the binds alive meanwhile.
    pub async fn delivery(&mut self, keepalive: Duration) -> anyhow::Result<Heard> {
        loop {
            if let Some(delivery) = self.deliveries.pop_front() {
                return Ok(delivery);
            }
            match timeout(keepalive, self.hear()).await {
                Ok(heard) => drop(heard?),
                Err(_) => self.ask_all(Command::EnquireLink),
            }
        }
    }

    fn ask_all(&mut self, command: Command) {
        for wire in &mut self.wires {
            Header::request(command, self.sequence.next()).write(&mut wire.output, &[]);
        }
    }

    pub fn take(&mut self, delivery: &Heard) {
        delivery.header.answer(OK).write(&mut self.wires[delivery.bind].output, b"\0");
    }

    pub fn turn_away(&mut self, delivery: &Heard) {
        delivery.header.answer(self.later).write(&mut self.wires[delivery.bind].output, b"\0");
        self.turned_away += 1;
    }

    fn turn_all_away(&mut self) {
        while let Some(delivery) = self.deliveries.pop_front() {
            self.turn_away(&delivery);
        }
    }

    /// Returns how many deliveries it has turned away.
    pub async fn unbind(mut self) -> usize {
        self.turn_all_away();
        self.ask_all(Command::Unbind);
        let parting = async {
            while !self.wires.is_empty() {
                match self.hear().await? {
                    Some(it) if it.header.command == Command::UnbindResp => {
                        drop(self.wires.remove(it.bind))
                    }
                    _ => self.turn_all_away(),
                }
            }
            anyhow::Ok(())
        };
        let _ = timeout(FAREWELL, parting).await;
        self.turned_away
    }
}
