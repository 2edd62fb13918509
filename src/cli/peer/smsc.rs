//! An SMSC that lets anyone bind, takes every message, and sends the receipts that are asked for.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::{TcpListener, TcpStream};

use crate::connector::Wire;
use crate::smpp::receipt::Outcome;
use crate::smpp::{
    Command, Frames, Header, MessageState, OK, Operation, Role, Sequence, Sm, Status, put_string,
};
use crate::time::Time;

/// The form of the ids that the SMSC gives.
#[derive(Clone, Copy)]
pub enum IdForm {
    Counted,
    Uuid,
}

impl IdForm {
    fn format(self, number: u64) -> String {
        match self {
            IdForm::Counted => itoa::Buffer::new().format(number).into(),
            IdForm::Uuid => {
                let hex = hex::encode(fastrand::u128(..).to_be_bytes());
                [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
            }
        }
    }
}

/// Accepts connections for ever, and calls `observe` with the messages from each socket read.
pub async fn serve(
    listener: Arc<TcpListener>,
    id_form: IdForm,
    observe: impl Fn(&[Sm]) + Send + Sync + 'static,
) -> std::io::Result<()> {
    // Message ids count up from the current time, so that two runs do not give the same ids.
    let shared = Arc::new((observe, AtomicU64::new(Time::wall().0)));
    loop {
        let (stream, _) = listener.accept().await?;
        let shared = shared.clone();
        tokio::spawn(async move { drop(session(stream, id_form, &shared.0, &shared.1).await) });
    }
}

async fn session(
    stream: TcpStream,
    id_form: IdForm,
    observe: &impl Fn(&[Sm]),
    ids: &AtomicU64,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    let (mut wire, sequence, mut receives) = (Wire::new(stream), Sequence::default(), false);
    loop {
        let (pdus, mut messages, now) = (wire.read().await?, Vec::new(), Time::wall());
        let out = &mut wire.output;
        for pdu in Frames(&pdus).filter(|pdu| !pdu.header.command.is_response()) {
            let (header, command) = (pdu.header, pdu.header.command);
            match command {
                Command::SubmitSm | Command::DataSm => match Sm::parse(command, pdu.body) {
                    Ok(sm) => {
                        let id = &id_form.format(ids.fetch_add(1, Relaxed));
                        header.answer(OK).write_with(out, |out| put_string(out, id.as_bytes()));
                        if receives && matches!(sm.registered_delivery & 3, 1 | 3) {
                            let outcome = Outcome {
                                id,
                                state: MessageState::Delivered,
                                error: 0,
                                submitted: now,
                                done: now,
                                with_tlvs: true,
                            };
                            Header::request(Command::DeliverSm, sequence.next())
                                .write(out, &outcome.body(&sm));
                        }
                        messages.push(sm);
                    }
                    Err(status) => header.answer(status).write(out, &[]),
                },
                Command::EnquireLink | Command::Unbind => header.answer(OK).write(out, &[]),
                Command::QuerySm | Command::CancelSm | Command::ReplaceSm => {
                    header.answer(Operation::failure(command)).write(out, &[])
                }
                _ => match Role::of(command) {
                    Some(role) => {
                        receives = role.receives();
                        header.answer(OK).write(out, b"sink\0");
                    }
                    None => header.nack(Status::EsmeRinvcmdid).write(out, &[]),
                },
            }
        }
        observe(&messages);
        wire.flush().await?;
    }
}
