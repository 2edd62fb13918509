//! The probe's binds: a bind that submits, and a receiver bind if the first cannot receive.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::bail;
use tokio::time::timeout;

use crate::connector::Wire;
use crate::smpp::{Command, Header, OK, Sequence, Status};

const UNBIND_TIMEOUT: Duration = Duration::from_secs(2);

/// A PDU, with the index of the bind that it came on.
pub struct ReceivedPdu {
    bind: usize,
    pub header: Header,
    pub body: Vec<u8>,
}

pub struct Binds {
    wires: Vec<Wire>,
    sequence: Sequence,
    /// The deliver_sm and data_sm that the probe has not answered yet.
    deliveries: VecDeque<ReceivedPdu>,
    /// The connector's LATER_STATUS, which asks the SMSC to deliver again later.
    later_status: Status,
    turned_away: usize,
}

impl Binds {
    /// Sequence numbers start at 2, because each connection has used 1 for its bind request.
    pub fn new(sender: Wire, later_status: Status) -> Binds {
        let sequence = Sequence::default();
        sequence.next();
        Binds {
            wires: vec![sender],
            sequence,
            deliveries: VecDeque::new(),
            later_status,
            turned_away: 0,
        }
    }

    pub fn add_receiver(&mut self, wire: Wire) {
        self.wires.push(wire);
    }

    /// Reads one PDU, and returns it if it is a response.
    async fn read_pdu(&mut self) -> anyhow::Result<Option<ReceivedPdu>> {
        let (bind, read) = match &mut self.wires[..] {
            [sender, receiver] => tokio::select! {
                read = sender.read_one() => (0, read),
                read = receiver.read_one() => (1, read),
            },
            wires => (0, wires[0].read_one().await),
        };
        let (header, body) = read?;
        let (pdu, output) = (ReceivedPdu { bind, header, body }, &mut self.wires[bind].output);
        match header.command {
            command if command.is_response() => return Ok(Some(pdu)),
            Command::DeliverSm | Command::DataSm => self.deliveries.push_back(pdu),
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

    /// Sends a request, and waits for the response. Deliveries that come meanwhile are kept for
    /// `delivery`, because a receipt may arrive before its submit_sm_resp.
    pub async fn request(
        &mut self,
        command: Command,
        body: &[u8],
    ) -> anyhow::Result<(Status, Vec<u8>)> {
        self.turn_all_away();
        let request = Header::request(command, self.sequence.next());
        request.write(&mut self.wires[0].output, body);
        loop {
            let Some(ReceivedPdu { header, body, .. }) = self.read_pdu().await? else { continue };
            match (header.command, header.status) {
                (Command::GenericNack, OK) => return Ok((Status::EsmeRunknownerr, body)),
                (Command::GenericNack, status) => return Ok((status, body)),
                (_, status) if header.sequence == request.sequence => return Ok((status, body)),
                _ => {}
            }
        }
    }

    /// Waits for the next delivery, which the caller must `acknowledge` or `turn_away`. Sends
    /// enquire_link after each `keepalive` of silence.
    pub async fn delivery(&mut self, keepalive: Duration) -> anyhow::Result<ReceivedPdu> {
        loop {
            if let Some(delivery) = self.deliveries.pop_front() {
                return Ok(delivery);
            }
            match timeout(keepalive, self.read_pdu()).await {
                Ok(pdu) => drop(pdu?),
                Err(_) => self.send_on_all(Command::EnquireLink),
            }
        }
    }

    fn send_on_all(&mut self, command: Command) {
        for wire in &mut self.wires {
            Header::request(command, self.sequence.next()).write(&mut wire.output, &[]);
        }
    }

    pub fn acknowledge(&mut self, delivery: &ReceivedPdu) {
        delivery.header.answer(OK).write(&mut self.wires[delivery.bind].output, b"\0");
    }

    /// Refuses a delivery that is not the probe's own, so that the SMSC delivers it again later.
    pub fn turn_away(&mut self, delivery: &ReceivedPdu) {
        delivery
            .header
            .answer(self.later_status)
            .write(&mut self.wires[delivery.bind].output, b"\0");
        self.turned_away += 1;
    }

    fn turn_all_away(&mut self) {
        while let Some(delivery) = self.deliveries.pop_front() {
            self.turn_away(&delivery);
        }
    }

    /// Unbinds, and returns how many deliveries the probe has turned away in all.
    pub async fn unbind(mut self) -> usize {
        self.turn_all_away();
        self.send_on_all(Command::Unbind);
        let unbinding = async {
            while !self.wires.is_empty() {
                match self.read_pdu().await? {
                    Some(it) if it.header.command == Command::UnbindResp => {
                        drop(self.wires.remove(it.bind))
                    }
                    _ => self.turn_all_away(),
                }
            }
            anyhow::Ok(())
        };
        let _ = timeout(UNBIND_TIMEOUT, unbinding).await;
        self.turned_away
    }
}
