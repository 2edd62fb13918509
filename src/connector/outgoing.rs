//! Keeps one bind to an SMSC up.

use std::time::Duration;

use anyhow::Context;
use tokio::time::{Instant, sleep, timeout};

use super::context::{ConnectionContext, next_link_id};
use super::session::Ended;
use super::{Wire, advice, session};
use crate::core::{Dropped, Input, Peer};
use crate::smpp::Sequence;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause before reconnecting when the SMSC cannot be reached, since such attempts
/// trouble nobody. It also applies if we closed the bind, or if one of our messages may have made
/// the SMSC close it, since other messages are waiting.
const LONGEST_SHORT_PAUSE: Duration = Duration::from_secs(5);
/// The longest pause otherwise. Operators lock accounts that keep failing or dropping binds.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A bind that lasts this long resets the pause to `FIRST_PAUSE`. So does a bind on which the SMSC
/// accepted a message. Otherwise one message that kills the link would keep all others waiting.
const STABLE: Duration = Duration::from_secs(10);

pub(super) async fn keep_bound(context: ConnectionContext) {
    // `failures` rotates the host's addresses, so that after a failed bind the next is tried first.
    let (mut pause, mut failures) = (FIRST_PAUSE, 0);
    loop {
        let (id, settings, sequence) = (next_link_id(), context.settings(), Sequence::default());
        let (logs, connector, name) =
            (&context.shared.logs, &settings.connector, &settings.connector.name);
        let Some(login) = connector.outgoing().map(|outgoing| &outgoing.login) else { return };
        let mut longest = LONGEST_SHORT_PAUSE;
        let attempt = timeout(connector.response_timeout, async {
            let (from, tls) = (login.local_address, settings.tls.as_ref());
            let mut wire = Wire::dial(&connector.address, from, failures, tls).await?;
            longest = LONGEST_PAUSE;
            wire.log = settings.pdu_log.clone().map(|log| (log, id));
            wire.bind(login.role, login.bind(), sequence.next()).await.map(|()| wire)
        });
        let Some(outcome) = context.cancel.run_until_cancelled(attempt).await else { return };
        let trouble = match outcome.ok().context("no answer within RESPONSETIMEOUT").flatten() {
            Ok(wire) => {
                logs.report(
                    id,
                    name,
                    format_args!("Connector {name} bound to {}", settings.connector.address),
                );
                let bound = Instant::now();
                let Ended { reason, has_served, is_explained, silence } =
                    session::run(id, Peer::Smsc(login.role), wire, sequence, context.clone(), ())
                        .await;
                logs.report(id, name, format_args!("Connector {name} lost its bind: {reason}"));
                if let Some(silence) = silence {
                    let bind = Dropped { age: bound.elapsed(), silence };
                    context.send_input(Input::Dropped(name.clone(), bind)).await;
                }
                if has_served || bound.elapsed() >= STABLE {
                    pause = FIRST_PAUSE;
                }
                if is_explained {
                    longest = LONGEST_SHORT_PAUSE;
                }
                reason
            }
            Err(error) => {
                failures += 1;
                let advice = advice(&error).map(|advice| format!("; {advice}")).unwrap_or_default();
                logs.report(
                    id,
                    name,
                    format_args!("Connector {name} cannot bind: {error:#}{advice}"),
                );
                format!("{error:#}")
            }
        };
        pause = pause.min(longest);
        // The jitter keeps many binds from reconnecting at the same instant.
        let wait = async {
            context.send_input(Input::Trouble(name.clone(), trouble)).await;
            sleep(pause.mul_f64(0.75 + fastrand::f64() / 4.0)).await;
        };
        if context.cancel.run_until_cancelled(wait).await.is_none() {
            return;
        }
        pause *= 2;
    }
}
