//! An application's word that the code in a message was used.

use encoding_rs::mem::encode_latin1_lossy;

use super::policies::Policies;
use crate::core::commit::epochs::Commit;
use crate::core::commit::ledger::Ledger;
use crate::core::users::table::Users;
use crate::ids::{Id, UserName};
use crate::smpp::{Address, Sm};
use crate::throttle::{Inquiry, Subject};
use crate::time::Time;

pub struct Confirming<'a> {
    pub now: Time,
    pub commit: &'a Commit,
    pub users: &'a mut Users,
    pub policies: &'a mut Policies,
    pub ledger: &'a mut Ledger,
}

/// A message that has not been confirmed before, as its story has it.
pub struct Confirmation {
    pub id: Id,
    /// Which recipient of a submit_multi it is.
    pub copy: u64,
    /// As records name one.
    pub user: String,
    pub connector: String,
    pub source: String,
    pub destination: String,
}

impl Confirming<'_> {
    /// Returns what Redis must be told.
    pub fn confirm(&mut self, confirmation: &Confirmation) -> anyhow::Result<Option<Inquiry>> {
        self.commit.ensure_well()?;
        let Confirmation { id, copy, user, connector, source, destination } = confirmation;
        // A story's text has a letter for each byte.
        let [source, destination] = [source, destination].map(|it| encode_latin1_lossy(it));
        let (source, destination) = (Address::guess(&source), Address::guess(&destination));
        let sm = Sm { source, destination, ..Sm::default() };
        let subject = Subject { connector, ..Subject::new(&sm, UserName::parse(user).name) };
        let user = self.users.id(user);
        let profile = self.users.profile(user, connector, self.policies.engine());
        self.ledger.confirmed(*id, *copy);
        Ok(self.policies.confirm(&profile.policies, &subject, self.now))
    }
}
