//! The spool's disk and the policies' histories, as the core's thread uses them.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Config, Direction, Name};
use crate::core::{Core, Write};
use crate::logs::Logs;
use crate::spool::Stored;
use crate::store::{History, Home, Janitor, MessageStore};
use crate::time::{Clock, Time};

pub struct Stores {
    messages: Arc<MessageStore>,
    histories: BTreeMap<Name, History>,
    janitor: Janitor,
    /// Last, so that its lock is held until the stores are closed.
    home: Home,
}

/// The histories of the policies that a configuration adds.
pub struct Opened(BTreeMap<Name, History>);

impl Stores {
    pub fn open(home: Home, clock: Clock) -> anyhow::Result<Stores> {
        let janitor = Janitor::start(clock)?;
        let messages = Arc::new(MessageStore::open(&home, &janitor)?);
        Ok(Stores { messages, histories: BTreeMap::new(), janitor, home })
    }

    pub fn messages(&self) -> &Arc<MessageStore> {
        &self.messages
    }

    /// With `tries`, it also reads each, so that a reload can be refused before it changes anything.
    pub fn open_new(&self, config: &Config, tries: bool, now: Time) -> Stored<Opened> {
        let mut opened = BTreeMap::new();
        for policy in config.policies.iter().filter(|it| !self.histories.contains_key(&it.name)) {
            let mut history = History::open(&self.home, &policy.name, &self.janitor)?;
            if tries {
                history.replay(now - policy.span, now, drop)?;
            }
            opened.insert(policy.name.clone(), history);
        }
        Ok(Opened(opened))
    }

    /// Follows the policies that the core now has, and gives it the counts of the new ones.
    pub fn configure(
        &mut self,
        core: &mut Core,
        Opened(mut opened): Opened,
        now: Time,
        logs: &Logs,
    ) -> Stored<()> {
        self.histories.retain(|name, _| core.engine().id(name).is_some());
        for id in core.engine().ids() {
            let policy = core.engine().policy(id).clone();
            let new = opened.remove_entry(&policy.name);
            let is_new = new.is_some();
            self.histories.extend(new);
            let Some(history) = self.histories.get_mut(&policy.name) else { continue };
            let span = core.engine().rule(id, Direction::Out).span;
            if history.configure(core.engine().signature(&policy), span) {
                logs.announce(format_args!(
                    "THROTTLE {} starts afresh: its KEYS or the spool's secret have changed",
                    policy.name
                ));
            }
            if is_new {
                history.replay(now - span, now, |change| core.restore_count(id, change))?;
            }
        }
        Ok(())
    }

    pub fn write(&mut self, Write { counts, spool }: Write, now: Time) -> Stored<()> {
        for counts in counts {
            let Some(history) = self.histories.get_mut(&counts.policy) else { continue };
            if counts.clears {
                history.clear();
            }
            history.add(&counts.changes);
        }
        let Some(batch) = spool else { return Ok(()) };
        self.histories.values_mut().try_for_each(|history| history.write(now))?;
        self.messages.write(&batch)
    }

    pub fn reopen(&self) -> Stored<()> {
        self.messages.reopen()?;
        self.histories.values().try_for_each(History::reopen)
    }
}
