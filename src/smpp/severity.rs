//! Classifies an SMSC's error status: slow down, try again, or give up.

use super::Status;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    /// The SMSC is throttling us or its queue is full. The attempt does not count as a failed try.
    Refusal,
    Temporary,
    Final,
}

impl Severity {
    /// The default severity of `status`. A connector's options, such as RETRY_STATUS, override it.
    pub fn of(status: Status) -> Severity {
        use Status::*;
        match status {
            EsmeRthrottled | EsmeRmsgqful => Severity::Refusal,
            EsmeRsyserr | EsmeRinvbndsts | EsmeRxTAppn | EsmeRsertypunavail | EsmeRunknownerr => {
                Severity::Temporary
            }
            _ => Severity::Final,
        }
    }
}
