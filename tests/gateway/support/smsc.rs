//! SMSCs: one that a test answers for, and one that takes everything by itself.

use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::pdu::*;
use super::{Peer, wait_for};

pub struct Smsc(TcpListener);

impl Smsc {
    pub fn listen(address: &str) -> Smsc {
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        Smsc(listener)
    }

    /// The next connection, with the bind that is yet to be answered.
    #[track_caller]
    pub fn caller(&self) -> (Peer, Pdu) {
        let mut peer = Peer::new(wait_for("a connection", || self.0.accept().ok()).0);
        let bind = peer.read();
        (peer, bind)
    }

    #[track_caller]
    pub fn bound(&self) -> Peer {
        let (mut peer, bind) = self.caller();
        peer.reply(&bind, 0, b"smsc\0");
        peer
    }

    /// As `bound`, for a thread that outlives its test.
    pub fn try_bound(&self) -> Option<Peer> {
        self.0.set_nonblocking(false).unwrap();
        let mut peer = Peer::new(self.0.accept().ok()?.0);
        let bind = peer.try_read().ok()?;
        peer.try_write(&bind.response(0, b"smsc\0").bytes()).ok().map(|()| peer)
    }

    /// Takes every message from now on, and sends each receipt on a bind that it picks at random.
    pub fn serve(self) -> Sink {
        let shared = Arc::new(Shared::default());
        let sink = Sink(shared.clone());
        thread::spawn(move || {
            while !shared.is_stopped.load(Relaxed) {
                match (self.0.accept(), shared.clone()) {
                    (Ok((stream, _)), shared) => drop(thread::spawn(move || shared.serve(stream))),
                    _ => thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        sink
    }
}

pub struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_stopped: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    arrivals: Vec<(Instant, Sm)>,
    binds: Vec<Option<Peer>>,
    /// Receipts that have no answer yet, by sequence number, each with the bind that it went on.
    unanswered: std::collections::BTreeMap<u32, (Option<usize>, Sm)>,
}

impl State {
    fn write(&mut self, bind: usize, pdu: &Pdu) {
        // A bind that has died is noticed by its reader.
        let _ = self.binds[bind].as_mut().map(|peer| peer.try_write(&pdu.bytes()));
    }

    fn send_receipt(&mut self, sequence: u32, receipt: Sm) {
        let alive = (0..self.binds.len()).filter(|&bind| self.binds[bind].is_some());
        let bind = fastrand::Rng::with_seed(sequence.into()).choice(alive.collect::<Vec<_>>());
        let pdu = Pdu::request(DELIVER_SM, sequence, &receipt.body());
        bind.into_iter().for_each(|bind| self.write(bind, &pdu));
        self.unanswered.insert(sequence, (bind, receipt));
    }

    /// Sends again the receipts whose bind has gone.
    fn resend(&mut self) {
        let is_lost = |_: &u32, (bind, _): &mut (Option<usize>, Sm)| {
            bind.is_none_or(|bind| self.binds[bind].is_none())
        };
        for (sequence, (_, sm)) in self.unanswered.extract_if(.., is_lost).collect::<Vec<_>>() {
            self.send_receipt(sequence, sm);
        }
    }
}

impl Shared {
    fn serve(&self, stream: TcpStream) {
        let mut peer = Peer::new(stream.try_clone().unwrap());
        let Ok(request) = peer.try_read() else { return };
        let bind = {
            let state = &mut *self.state.lock().unwrap();
            state.binds.push(Some(Peer::new(stream)));
            peer.stream.get_ref().set_read_timeout(None).unwrap();
            state.write(state.binds.len() - 1, &request.response(0, b"smsc\0"));
            state.resend();
            state.binds.len() - 1
        };
        while let Ok(pdu) = peer.try_read() {
            let state = &mut *self.state.lock().unwrap();
            if pdu.command == SUBMIT_SM {
                state.arrivals.push((Instant::now(), pdu.sm()));
                let id = state.arrivals.len().to_string();
                state.write(bind, &pdu.response(0, &strings(&[&id])));
                if pdu.sm().registered_delivery != 0 {
                    state.send_receipt(state.arrivals.len() as u32, receipt(&id, "DELIVRD"));
                }
            } else if !pdu.is_response() {
                state.write(bind, &pdu.response(0, b""));
            } else if pdu.status == 0 {
                state.unanswered.remove(&pdu.sequence);
            }
        }
        let state = &mut *self.state.lock().unwrap();
        state.binds[bind] = None;
        state.resend();
    }
}

impl Sink {
    pub fn arrivals(&self) -> Vec<(Instant, Sm)> {
        self.0.state.lock().unwrap().arrivals.clone()
    }

    pub fn count(&self) -> usize {
        self.0.state.lock().unwrap().arrivals.len()
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<(Instant, Sm)> {
        wait_for("messages at the SMSC", || (self.count() >= count).then(|| self.arrivals()))
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
    }
}
