//! One end of an SMPP connection, which a test drives PDU by PDU.

use std::collections::VecDeque;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::PATIENCE;
use super::pdu::*;

pub struct Peer {
    pub stream: BufReader<TcpStream>,
    sequence: u32,
    /// Requests that came while an answer was awaited.
    inbox: VecDeque<Pdu>,
}

impl Peer {
    pub fn new(stream: TcpStream) -> Peer {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Peer { stream: BufReader::new(stream), sequence: 0, inbox: VecDeque::new() }
    }

    pub fn connect(address: &str) -> Peer {
        Peer::new(TcpStream::connect(address).unwrap())
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).unwrap();
    }

    pub fn try_read(&mut self) -> io::Result<Pdu> {
        let mut header = [[0; 4]; 4];
        self.stream.read_exact(header.as_flattened_mut())?;
        let [length, command, status, sequence] = header.map(u32::from_be_bytes);
        let mut body = vec![0; length as usize - 16];
        self.stream.read_exact(&mut body)?;
        Ok(Pdu { command, status, sequence, body })
    }

    #[track_caller]
    pub fn read(&mut self) -> Pdu {
        match self.inbox.pop_front() {
            Some(pdu) => pdu,
            None => self.try_read().expect("no PDU came"),
        }
    }

    /// Whether nothing comes for a while.
    pub fn is_quiet(&mut self) -> bool {
        let socket = self.stream.get_ref();
        socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
        let waited = socket.peek(&mut [0]).is_err_and(|e| e.kind() == ErrorKind::WouldBlock);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        waited && self.inbox.is_empty() && self.stream.buffer().is_empty()
    }

    /// Reads on until the other end closes, and returns whether it did.
    pub fn is_closed(&mut self) -> bool {
        let copied = io::copy(&mut self.stream, &mut io::sink());
        !copied.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    pub fn next_request(&mut self, command: u32, body: &[u8]) -> Pdu {
        self.sequence += 1;
        Pdu::request(command, self.sequence, body)
    }

    /// Sends a request without waiting for its answer.
    pub fn send(&mut self, command: u32, body: &[u8]) {
        let request = self.next_request(command, body);
        self.write(&request.bytes());
    }

    #[track_caller]
    pub fn response(&mut self) -> Pdu {
        loop {
            match self.try_read().expect("no answer came") {
                pdu if pdu.is_response() => return pdu,
                request => self.inbox.push_back(request),
            }
        }
    }

    #[track_caller]
    pub fn request(&mut self, command: u32, body: &[u8]) -> Pdu {
        self.send(command, body);
        let response = self.response();
        assert_eq!(response.sequence, self.sequence);
        response
    }

    pub fn reply(&mut self, request: &Pdu, status: u32, body: &[u8]) {
        self.write(&request.response(status, body).bytes());
    }

    #[track_caller]
    pub fn bind(&mut self, command: u32, user: &str, password: &str) -> u32 {
        self.request(command, &bind_body(user, password)).status
    }

    #[track_caller]
    pub fn submit(&mut self, sm: &Sm) -> Result<String, u32> {
        self.request(SUBMIT_SM, &sm.body()).id()
    }

    /// Submits all in one write, and returns their answers in order.
    #[track_caller]
    pub fn submit_all(&mut self, all: impl IntoIterator<Item = Sm>) -> Vec<Result<String, u32>> {
        let requests: Vec<_> =
            all.into_iter().map(|sm| self.next_request(SUBMIT_SM, &sm.body()).bytes()).collect();
        self.write(&requests.concat());
        requests.iter().map(|_| self.response().id()).collect()
    }

    /// As `submit_all`, with 0 for each that is accepted.
    #[track_caller]
    pub fn statuses(&mut self, all: impl IntoIterator<Item = Sm>) -> Vec<u32> {
        self.submit_all(all).into_iter().map(|answer| answer.err().unwrap_or(0)).collect()
    }

    /// As an SMSC: sends a deliver_sm, and returns the status of its answer.
    #[track_caller]
    pub fn deliver(&mut self, sm: &Sm) -> u32 {
        self.request(DELIVER_SM, &sm.body()).status
    }

    /// As an SMSC: takes the next message, and gives it this id.
    #[track_caller]
    pub fn accept(&mut self, id: &str) -> Sm {
        let pdu = self.read();
        assert!(matches!(pdu.command, SUBMIT_SM | DELIVER_SM), "{pdu:?}");
        self.reply(&pdu, 0, &strings(&[id]));
        pdu.sm()
    }

    /// As an SMSC or a client: takes the next message.
    #[track_caller]
    pub fn receive(&mut self) -> Sm {
        self.accept("")
    }

    /// Takes so many messages, and returns their texts.
    #[track_caller]
    pub fn texts(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.receive().text()).collect()
    }

    #[track_caller]
    pub fn refuse(&mut self, status: u32) -> Sm {
        let pdu = self.read();
        self.reply(&pdu, status, b"");
        pdu.sm()
    }

    /// As an SMSC: answers each message with the status that `rule` gives, until it has taken so
    /// many. Returns those, and how many tries it has refused.
    #[track_caller]
    pub fn answer_by(&mut self, count: usize, rule: impl Fn(&Sm) -> u32) -> (Vec<Sm>, usize) {
        let (mut taken, mut refused) = (Vec::new(), 0);
        while taken.len() < count {
            let pdu = self.read();
            let status = rule(&pdu.sm());
            self.reply(&pdu, status, b"\0");
            taken.extend((status == 0).then(|| pdu.sm()));
            refused += usize::from(status != 0);
        }
        (taken, refused)
    }

    /// Returns once the gateway has dealt with all that this SMSC has written. An unmatched receipt
    /// is answered only after that, and after a sync.
    pub fn settle(&mut self) {
        assert_eq!(self.deliver(&receipt("", "UNKNOWN")), 0);
    }
}
