//! Runs the agenda's tasks, and goes on with the work that has waited for Redis or for a read.

use super::Core;
use crate::config::Direction;
use crate::core::agenda::{Asked, Suspended, Task};
use crate::core::nodes::Counting;
use crate::core::operations::{Operations, Relaying, Replacing};
use crate::core::send::{Dispatch, Paused, Round};
use crate::core::submit::Intake;
use crate::queue::Place;
use crate::throttle::Question;

impl Core {
    pub(super) fn run_tasks(&mut self) {
        if self.policies.reviews.poll_begun() {
            self.agenda.outdate();
        }
        self.resume_answered();
        let may_go_on = |round: &&Round| {
            self.may_retry_reads() || round.ids().take(1).all(|id| !self.backlog.lacks(id))
        };
        let places: Vec<Place> =
            self.agenda.reading().filter(may_go_on).map(Round::place).collect();
        places.into_iter().for_each(|place| self.resume_read(place));
        if self.links.inbox.operations.is_empty() {
            self.departures.forget();
        } else if self.may_retry_reads() {
            self.agenda.add(Task::Operations);
        }
        if !self.links.inbox.messages.is_empty() {
            self.agenda.add(Task::Intake);
        }
        // Messages that await their verdicts have been promised the turns that there are.
        if self.commit.is_well() && !self.agenda.is_asking(Direction::Out) {
            self.relay_operations();
        }
        if self.commit.is_well() {
            self.backlog.queue.open_due(self.now);
            for place in self.backlog.queue.poll_scheduled() {
                self.agenda.add(Task::Dispatch(place));
            }
        }
        for task in self.agenda.take_tasks() {
            match task {
                Task::Intake => self.take_messages(),
                Task::Operations => self.serve_operations(),
                Task::Dispatch(place) => self.dispatch_from(place),
            }
        }
    }

    fn resume_answered(&mut self) {
        while let Some((Asked { task, work, is_outdated }, answer)) = self.agenda.poll_answered() {
            match self.policies.answered(answer, self.commit.is_well(), self.now) {
                Some(questions) => self.resume(task, work, questions),
                None => self.agenda.suspend(task, work),
            }
            // The verdicts may have held messages by the old policies.
            if is_outdated {
                self.review_held();
                self.policies.reviews.poll_begun();
            }
        }
    }

    fn resume(&mut self, task: Task, work: Suspended, questions: Vec<Question>) {
        match work {
            Suspended::Intake(submissions) => self.intake().settle(submissions, &questions),
            Suspended::Replacement(replacement) => {
                if let Some(replacement) = self.replacing().resume(replacement, questions) {
                    self.agenda.suspend(task, Suspended::Replacement(replacement));
                }
            }
            Suspended::Dispatch(round) => {
                let paused = self.dispatch().resume(round, &questions);
                self.keep_paused(paused);
            }
        }
        self.pass_on_endings();
    }
}

/// New messages.
impl Core {
    fn intake(&mut self) -> Intake<'_> {
        borrow!(self => Intake { clock, links, router, policies, backlog, commit })
    }

    pub(super) fn take_messages(&mut self) {
        while !self.links.inbox.messages.is_empty() {
            if !self.agenda.may_ask(Task::Intake) {
                return self.agenda.add(Task::Intake);
            }
            let (submissions, questions) = self.intake().gather();
            let work = Suspended::Intake(submissions);
            match self.policies.judge(questions, self.now) {
                Some(questions) => self.resume(Task::Intake, work, questions),
                None => self.agenda.suspend(Task::Intake, work),
            }
        }
    }
}

/// query_sm, cancel_sm and replace_sm.
impl Core {
    fn replacing(&mut self) -> Replacing<'_> {
        borrow!(self => Replacing { clock, router, policies, backlog, relays, smsc_ids, commit })
    }

    fn serve_operations(&mut self) {
        while !self.links.inbox.operations.is_empty() {
            if !self.agenda.may_ask(Task::Operations) {
                return self.agenda.add(Task::Operations);
            }
            let request = self.links.inbox.operations.pop_front().expect("there is one");
            let mut operations = borrow!(self => Operations { router, links, backlog, departures, relays, smsc_ids, commit });
            let Ok(target) = operations.serve(&request) else {
                return self.links.inbox.operations.push_front(request);
            };
            if let Some(replacement) =
                target.and_then(|target| self.replacing().begin(request, target))
            {
                self.agenda.suspend(Task::Operations, Suspended::Replacement(replacement));
            }
            self.pass_on_endings();
        }
    }

    fn relay_operations(&mut self) {
        let (queue, pending_sync, safe) =
            (&self.backlog.queue, &self.pending_sync, self.commit.safe());
        let has_messages = |id| {
            queue.has_ready(Place::Connector(id))
                || pending_sync.ready(Place::Connector(id), safe, 1) > 0
        };
        borrow!(self => Relaying { router, links, relays, smsc_ids, commit }).run(has_messages);
    }
}

/// Messages that move on.
impl Core {
    fn dispatch(&mut self) -> Dispatch<'_> {
        borrow!(self => Dispatch { nodes, router, policies, links, backlog, pending_sync, commit })
    }

    /// Whether messages may be judged to leave a place now.
    fn may_dispatch(&mut self, place: Place) -> bool {
        self.agenda.may_ask(Task::Dispatch(place)) || !self.dispatch().has_policies(place)
    }

    fn dispatch_from(&mut self, place: Place) {
        let is_suspended = self.policies.counting() == Counting::Suspended
            && matches!(place, Place::Incoming | Place::Connector(_));
        // The place is scheduled again when the store or Redis is back, or when its round goes on.
        if !self.commit.is_well() || is_suspended || self.agenda.is_reading(place) {
            return;
        }
        if !self.may_dispatch(place) {
            return self.agenda.add(Task::Dispatch(place));
        }
        let paused = self.dispatch().run(place);
        self.keep_paused(paused);
    }

    fn resume_read(&mut self, place: Place) {
        if self.may_dispatch(place)
            && let Some(round) = self.agenda.take_round(place)
        {
            self.backlog.queue.schedule(place);
            let paused = self.dispatch().go_on(round);
            self.keep_paused(paused);
        }
    }

    fn keep_paused(&mut self, paused: Option<Paused>) {
        match paused {
            Some(Paused::Verdicts(round)) => {
                self.agenda.suspend(Task::Dispatch(round.place()), Suspended::Dispatch(round))
            }
            Some(Paused::Read(round)) => self.agenda.await_read(round.place(), round),
            None => {}
        }
        self.pass_on_endings();
    }
}
