//! Credits a message to the policies when the application says that the code in it was used.

use encoding_rs::mem::encode_latin1_lossy;

use super::policies::Policies;
use crate::core::commit::Commit;
use crate::core::routing::Router;
use crate::ids::{Id, UserName};
use crate::smpp::{Address, Sm};
use crate::throttle::{Inquiry, Subject};
use crate::time::Time;

pub struct Confirming<'a> {
    pub now: Time,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub commit: &'a mut Commit,
}

/// A message that has not been confirmed before, as its history has it.
pub struct Confirmation {
    pub id: Id,
    /// It differs from `id` for the copies of a submit_multi.
    pub own_id: Id,
    /// As `UserName::stored` writes it.
    pub user: String,
    pub connector: String,
    pub source: String,
    pub destination: String,
}

impl Confirming<'_> {
    /// Returns what Redis must be told.
    pub fn confirm(&mut self, confirmation: &Confirmation) -> anyhow::Result<Option<Inquiry>> {
        self.commit.ensure_well()?;
        let Confirmation { id, own_id, user, connector, source, destination } = confirmation;
        // A history's text has one letter for each byte.
        let [source, destination] = [source, destination].map(|it| encode_latin1_lossy(it));
        let (source, destination) = (Address::guess(&source), Address::guess(&destination));
        let sm = Sm { source, destination, ..Sm::default() };
        let subject = Subject { connector, ..Subject::new(&sm, UserName::parse(user).name) };

        let user = self.router.users.id(user);
        let profile = self.router.users.profile(user, &connector[..].into());
        self.commit.events.confirmed(*id, *own_id);
        Ok(self.policies.confirm(&profile.policies, &subject, self.now))
    }
}
