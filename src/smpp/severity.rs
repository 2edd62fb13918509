//! How an SMSC's status is taken.

use super::Status;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    /// Not now: it uses up no tries.
    Refusal,
    Temporary,
    Final,
}

impl Severity {
    /// Unless a connector says otherwise.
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
