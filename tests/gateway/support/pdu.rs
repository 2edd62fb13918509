//! PDUs, written and read without any of emgd's own code.

pub const BIND_RECEIVER: u32 = 0x01;
pub const BIND_TRANSMITTER: u32 = 0x02;
pub const QUERY_SM: u32 = 0x03;
pub const SUBMIT_SM: u32 = 0x04;
pub const DELIVER_SM: u32 = 0x05;
pub const UNBIND: u32 = 0x06;
pub const REPLACE_SM: u32 = 0x07;
pub const CANCEL_SM: u32 = 0x08;
pub const BIND_TRANSCEIVER: u32 = 0x09;
pub const ENQUIRE_LINK: u32 = 0x15;
pub const SUBMIT_MULTI: u32 = 0x21;
pub const DATA_SM: u32 = 0x103;
/// The bit of a response, and alone a generic_nack.
pub const RESPONSE: u32 = 0x8000_0000;

pub const RECEIPTED_MESSAGE_ID: u16 = 0x001E;
pub const MESSAGE_PAYLOAD: u16 = 0x0424;

pub const QUEUE_FULL: u32 = 0x14;
pub const SUBMIT_FAILED: u32 = 0x45;
pub const THROTTLED: u32 = 0x58;

#[derive(Clone, Debug, PartialEq)]
pub struct Pdu {
    pub command: u32,
    pub status: u32,
    pub sequence: u32,
    pub body: Vec<u8>,
}

impl Pdu {
    pub fn request(command: u32, sequence: u32, body: &[u8]) -> Pdu {
        Pdu { command, status: 0, sequence, body: body.into() }
    }

    pub fn response(&self, status: u32, body: &[u8]) -> Pdu {
        Pdu { command: self.command | RESPONSE, status, sequence: self.sequence, body: body.into() }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let header = [16 + self.body.len() as u32, self.command, self.status, self.sequence];
        [header.map(u32::to_be_bytes).as_flattened(), &self.body].concat()
    }

    pub fn is_response(&self) -> bool {
        self.command & RESPONSE != 0
    }

    /// The message id of a response, or the status that stands in its place.
    pub fn id(&self) -> Result<String, u32> {
        if self.status == 0 { Ok(string(&mut &self.body[..])) } else { Err(self.status) }
    }

    pub fn sm(&self) -> Sm {
        Sm::parse(&self.body)
    }
}

/// Each text with its NUL.
pub fn strings(texts: &[&str]) -> Vec<u8> {
    texts.iter().flat_map(|text| text.bytes().chain([0])).collect()
}

pub fn bind_body(user: &str, password: &str) -> Vec<u8> {
    [strings(&[user, password, ""]), vec![0x34, 0, 0, 0]].concat()
}

pub fn tlv(tag: u16, value: &[u8]) -> Vec<u8> {
    [&tag.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

/// The source address that `sm` gives.
pub const SOURCE: &[u8] = b"\x01\x01100\0";

pub fn query(id: &str) -> Vec<u8> {
    [&strings(&[id]), SOURCE].concat()
}

pub fn cancel(id: &str) -> Vec<u8> {
    [&strings(&["", id]), SOURCE, b"\0\0\0"].concat()
}

pub fn replace(id: &str, text: &str) -> Vec<u8> {
    replace_asking(id, text, 0)
}

pub fn replace_asking(id: &str, text: &str, registered_delivery: u8) -> Vec<u8> {
    [&query(id)[..], &[0, 0, registered_delivery, 0, text.len() as u8], text.as_bytes()].concat()
}

fn take<'a>(bytes: &mut &'a [u8], count: usize) -> &'a [u8] {
    bytes.split_off(..count).unwrap()
}

fn string(bytes: &mut &[u8]) -> String {
    let length = bytes.iter().position(|&byte| byte == 0).unwrap();
    take(bytes, length + 1)[..length].iter().map(|&byte| char::from(byte)).collect()
}

/// The body of a submit_sm or a deliver_sm.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sm {
    pub from: String,
    pub to: String,
    pub esm_class: u8,
    pub schedule: String,
    pub validity: String,
    pub registered_delivery: u8,
    pub data_coding: u8,
    pub message: Vec<u8>,
    pub tlvs: Vec<u8>,
}

pub fn sm(to: &str, text: &str) -> Sm {
    Sm { from: "100".into(), to: to.into(), message: text.into(), ..Sm::default() }
}

/// A receipt as most SMSCs write it, with the id in its text alone.
pub fn receipt(id: &str, state: &str) -> Sm {
    Sm { esm_class: 4, ..sm("100", &format!("id:{id} sub:001 stat:{state} err:000 text:")) }
}

/// One part of a long message, marked by an 8-bit concatenation header.
pub fn part(to: &str, reference: u8, number: u8, total: u8) -> Sm {
    let message = vec![5, 0, 3, reference, total, number, b'0' + number];
    Sm { esm_class: 0x40, message, ..sm(to, "") }
}

impl Sm {
    pub fn with_receipt(self) -> Sm {
        Sm { registered_delivery: 1, ..self }
    }

    pub fn with_tlv(mut self, tag: u16, value: &[u8]) -> Sm {
        self.tlvs.extend(tlv(tag, value));
        self
    }

    pub fn valid_for(self, seconds: u8) -> Sm {
        Sm { validity: format!("0000000000{seconds:02}000R"), ..self }
    }

    pub fn body(&self) -> Vec<u8> {
        let address = |digits: &str| [vec![1, 1], strings(&[digits])].concat();
        [vec![0], address(&self.from), address(&self.to), self.after_addresses()].concat()
    }

    pub fn after_addresses(&self) -> Vec<u8> {
        let flags = [self.registered_delivery, 0, self.data_coding, 0, self.message.len() as u8];
        let times = strings(&[&self.schedule, &self.validity]);
        [&[self.esm_class, 0, 0], &times[..], &flags, &self.message, &self.tlvs].concat()
    }

    fn parse(mut body: &[u8]) -> Sm {
        let body = &mut body;
        string(body);
        let [from, to] = [(); 2].map(|()| {
            take(body, 2);
            string(body)
        });
        let esm_class = take(body, 3)[0];
        let (schedule, validity) = (string(body), string(body));
        let &[registered_delivery, _, data_coding, _, length] = take(body, 5) else { panic!() };
        let (message, tlvs) = (take(body, length.into()).into(), body.to_vec());
        Sm {
            from,
            to,
            esm_class,
            schedule,
            validity,
            registered_delivery,
            data_coding,
            message,
            tlvs,
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.message).into()
    }

    /// The id and the state in the text of a receipt.
    pub fn report(&self) -> (String, String) {
        let text = self.text();
        let field = |label| text.split(' ').find_map(|word| word.strip_prefix(label)).unwrap();
        (field("id:").into(), field("stat:").into())
    }
}
