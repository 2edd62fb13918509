//! submit_multi (§4.5): makes a submit_sm for each destination, and the response.

use bytes::BufMut;

use super::{Address, Command, Cursor, Sm, Status, put_string};

const SME_ADDRESS: u8 = 1;
const DISTRIBUTION_LIST: u8 = 2;

pub struct Multi<'a> {
    head: &'a [u8],
    /// A distribution list is an `Err` with its name, because only the SMSC knows its members.
    pub destinations: Vec<Result<Address<'a>, &'a [u8]>>,
    tail: &'a [u8],
}

impl<'a> Multi<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Multi<'a>, Status> {
        let mut cursor = Cursor::new(body);
        cursor.string()?;
        Address::read(&mut cursor)?;
        let head = &body[..cursor.position()];
        let mut destinations = Vec::new();
        for _ in 0..cursor.byte()? {
            destinations.push(match cursor.byte()? {
                SME_ADDRESS => Ok(Address::read(&mut cursor)?.bounded(Status::EsmeRinvdstadr)?),
                DISTRIBUTION_LIST => Err(cursor.string()?),
                _ => return Err(Status::EsmeRinvdestflag),
            });
        }
        if destinations.is_empty() {
            return Err(Status::EsmeRinvnumdests);
        }
        let multi = Multi { head, destinations, tail: cursor.rest() };
        Sm::parse(Command::SubmitSm, &multi.submit_sm(Address::default()))?;
        Ok(multi)
    }

    /// The body of the submit_sm that carries this message to one destination.
    pub fn submit_sm(&self, destination: Address) -> Vec<u8> {
        let mut body = self.head.to_vec();
        destination.write(&mut body);
        body.extend_from_slice(self.tail);
        body
    }

    /// The body of the response, given a status for each destination in order.
    pub fn response(&self, id: &[u8], statuses: &[Status]) -> Vec<u8> {
        let failures = self.destinations.iter().zip(statuses).filter(|(_, s)| **s != super::OK);
        let mut body = Vec::new();
        put_string(&mut body, id);
        body.push(failures.clone().count() as u8);
        for (destination, &status) in failures {
            destination
                .unwrap_or_else(|digits| Address { ton: 0, npi: 0, digits })
                .write(&mut body);
            body.put_u32(status.into());
        }
        body
    }
}
