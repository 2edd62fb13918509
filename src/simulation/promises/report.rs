//! The report counts each acknowledged message once, whatever has failed meanwhile.

use super::evidence::{Evidence, Violation};
use crate::simulation::observations::{Message, Try};

pub fn check(evidence: Evidence) -> Result<(), Violation> {
    let observed = evidence.observed;
    for (node, sums) in observed.reports.iter().enumerate() {
        let here =
            |it: &&Message| observed.is_submission(it) && observed.bind(it.link).node == node;
        let count = |is_so: &dyn Fn(&Message) -> bool| {
            observed.messages.iter().filter(here).filter(|it| is_so(it)).count() as i64
        };
        let is_in_doubt = |message: &Message| {
            message.answer.as_ref().is_none_or(|it| evidence.may_forget(node, it.at))
        };
        let accepted =
            count(&Message::is_acknowledged)..=count(&|it| it.is_acknowledged() || is_in_doubt(it));
        let is_surely_sent = |it: &Message| {
            matches!(&it.tries[..], [only] if only.is_taken() && only.heard.is_some())
                && observed.failures_of(it).next().is_none()
                && !evidence.has_crash(node, it.came..evidence.now)
                && it.is_acknowledged()
                && it.sm.part.is_none()
                && observed.copies(it).len() == 1
        };
        let sent = count(&is_surely_sent)..=count(&|it| it.tries.iter().any(Try::is_taken));
        if !accepted.contains(&sums.accepted)
            || !sent.contains(&sums.sent)
            || sums.pending < 0
            || sums.parts < sums.sent
        {
            let what = format!(
                "node {} has {sums:?}, with {accepted:?} accepted and {sent:?} sent",
                node + 1
            );
            return Err(Violation::new("The report is wrong", what, []));
        }
    }
    Ok(())
}
