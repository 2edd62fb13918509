//! Start and reload.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hashbrown::HashMap;

use super::Core;
use crate::config::Config;
use crate::core::agenda::Agenda;
use crate::core::binds::{Links, limits_of};
use crate::core::commit::Commit;
use crate::core::io::Peer;
use crate::core::limits::{Policies, Review};
use crate::core::messages::{Backlog, Message};
use crate::core::nodes::Nodes;
use crate::core::operations::{Departures, Relays};
use crate::core::receipts::SmscIds;
use crate::core::routing::{Router, Routing};
use crate::core::send::PendingSync;
use crate::storage::{Disk, Kind, Restored, Stored, for_each_message};
use crate::throttle::{Engine, Secret};
use crate::time::{Moment, Time};
use crate::users::Directories;

impl Core {
    /// `configure` and `recover` must follow. Only this and `recover` read the disk themselves.
    pub fn open(disk: &dyn Disk, secret: Secret, config: &Config) -> Stored<Core> {
        Ok(Core {
            clock: Moment::default(),
            now: Time::ZERO,
            router: Router::open(disk, secret)?,
            links: Links::default(),
            policies: Policies::open(disk, secret, config.general.cluster.is_some())?,
            nodes: Nodes::open(config, disk)?,
            backlog: Backlog::open(disk, &config.general)?,
            pending_sync: PendingSync::default(),
            smsc_ids: SmscIds::default(),
            relays: Relays::default(),
            departures: Departures::default(),
            commit: Commit::default(),
            agenda: Agenda::default(),
            is_reading: false,
            held_inputs: Vec::new(),
            outputs: VecDeque::new(),
        })
    }

    /// This comes between cycles. `restored` has the counts of the policies that are new.
    pub fn configure(
        &mut self,
        now: Moment,
        config: Arc<Config>,
        users: Directories,
        restored: Restored,
    ) {
        self.set_time(now);
        let old = std::mem::replace(&mut self.router.config, config.clone());
        let Commit { events, notes, diagnostics, .. } = &mut self.commit;
        events.configure(&config);
        diagnostics.set_shows_text(config.general.log_text);
        self.policies.configure(&config, restored, diagnostics);
        self.router.connectors.configure(&config, self.policies.engine(), notes);
        self.router.users.configure(&config, self.policies.engine(), notes);
        self.links.set_limits(|id| limits_of(&self.router.connectors, id));
        self.smsc_ids.cache.lifetime = config.general.receipt_lifetime;
        self.nodes.configure(&config);
        self.set_counting();
        self.set_users(users);

        if !config.has_policies_of(&old) {
            self.review_held();
        }
        if config.classes != old.classes {
            self.backlog.queue.set_classes(&config.classes);
            self.policies.reviews.begin(Review::All);
        }
        if !config.has_routes_of(&old) {
            self.routes_changed();
        }
        self.backlog.queue.schedule_all();
        self.prolong();
    }

    /// The policies in force, by which their counts are stored.
    pub fn engine(&self) -> &Engine {
        self.policies.engine()
    }

    /// Queues the messages that the store holds. Returns how many there are.
    pub fn recover(&mut self, disk: &dyn Disk) -> Stored<usize> {
        // The messages are queued by the policies and the classes as they are, so no review is needed.
        self.policies.reviews.go_on_after(None);
        self.overriding().resume();
        let intents = self.pending_sync.recover(disk)?;
        let accounts =
            intents.iter().flat_map(|intent| intent.ids().map(|id| (id, intent.account.as_ref())));
        let accounts = accounts.fold(BTreeMap::<_, Vec<_>>::new(), |mut all, (id, account)| {
            all.entry(id).or_default().push(account);
            all
        });

        let (mut count, mut leaving) = (0, Vec::new());
        let mut owners = HashMap::new();
        for_each_message(disk, |id, envelope, body| {
            let name = &envelope.origin.user;
            let user = *owners.entry(name.clone()).or_insert_with(|| self.router.users.owner(name));
            let message =
                Arc::new(Message { id, ..self.router.message(envelope, body, user).ok()? });
            self.upkeep().restore(&message);
            leaving.extend(
                accounts.get(&id).into_iter().flatten().map(|&account| (message.clone(), account)),
            );
            match message.envelope.kind {
                Kind::Orphan | Kind::Relayed => self.receipts().restore_orphan(message),
                Kind::Submission => {
                    self.smsc_ids.unanswered.add_recovered(message.sm().destination.tail())
                }
                _ => {}
            }
            count += 1;
            Some(())
        })?;
        for (message, account) in leaving {
            self.upkeep().count_as_sent(&message, account);
        }
        self.backlog.queue.set_durable(self.backlog.last_id());
        Ok(count)
    }

    pub(super) fn set_users(&mut self, users: Directories) {
        let edits = self.router.users.set_directories(users);
        if edits.policies {
            self.review_held();
        }
        if edits.routes {
            self.routes_changed();
        }
        self.backlog.retry_unrouted();
        for link in self.links.find_all(|bind| matches!(bind.peer(), Peer::Client(_))) {
            self.binds().dismiss_if_barred(link);
        }
        self.announce_presence();
    }

    fn routes_changed(&mut self) {
        let Core { now, router, backlog, commit, .. } = self;
        Routing { now: *now, router, backlog, diagnostics: &mut commit.diagnostics }
            .routes_changed();
    }

    /// Has all held messages judged again.
    pub fn review_held(&mut self) {
        self.backlog.queue.wake_policies();
        self.policies.reviews.begin(Review::Held);
    }
}
