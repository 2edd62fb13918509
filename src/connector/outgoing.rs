//! Keeps one bind to an SMSC up.

use std::time::Duration;

use anyhow::Context;
use tokio::time::{Instant, sleep, timeout};

use super::post::{Post, Settings, next_link_id};
use super::session::Ended;
use super::{Wire, session};
use crate::core::{Input, Peer};
use crate::ids::LinkId;
use crate::smpp::{Bind, Role, Sequence};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Trying a port that does not answer troubles nobody, so that pause stays short. So does the one
/// after a bind that we have given up, or that a message may have killed, since others wait.
const LONGEST_SHORT_PAUSE: Duration = Duration::from_secs(5);
/// Operators lock accounts that keep failing to bind, or keep dropping.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A bind that has lasted this long starts the pauses from the first again. So does one that has
/// had a message taken, or one message that kills the link would keep everybody waiting.
const STABLE: Duration = Duration::from_secs(10);

pub(super) async fn keep_bound(post: Post) {
    let mut pause = FIRST_PAUSE;
    loop {
        let (id, settings, sequence) = (next_link_id(), post.settings(), Sequence::default());
        let (logs, name) = (&post.shared.logs, &settings.connector.name);
        let mut longest = LONGEST_SHORT_PAUSE;
        let attempt = timeout(settings.connector.response_timeout, async {
            let wire = Wire::dial(&settings.connector.address, settings.tls.as_ref()).await?;
            longest = LONGEST_PAUSE;
            bind(id, wire, &settings, &sequence).await
        });
        let Some(outcome) = post.cancel.run_until_cancelled(attempt).await else { return };
        let trouble = match outcome.ok().context("no answer within RESPONSETIMEOUT").flatten() {
            Ok((wire, role)) => {
                logs.report(
                    id,
                    name,
                    format_args!("Connector {name} bound to {}", settings.connector.address),
                );
                let bound = Instant::now();
                let Ended { reason, has_served, is_explained } =
                    session::run(id, Peer::Smsc(role), wire, sequence, post.clone(), ()).await;
                logs.report(id, name, format_args!("Connector {name} lost its bind: {reason}"));
                if has_served || bound.elapsed() >= STABLE {
                    pause = FIRST_PAUSE;
                }
                if is_explained {
                    longest = LONGEST_SHORT_PAUSE;
                }
                reason
            }
            Err(error) => {
                logs.report(id, name, format_args!("Connector {name} cannot bind: {error:#}"));
                format!("{error:#}")
            }
        };
        pause = pause.min(longest);
        // The jitter keeps many binds from coming back at one instant.
        let rest = async {
            post.tell(Input::Trouble(name.clone(), trouble)).await;
            sleep(pause.mul_f64(0.75 + fastrand::f64() / 4.0)).await;
        };
        if post.cancel.run_until_cancelled(rest).await.is_none() {
            return;
        }
        pause *= 2;
    }
}

async fn bind(
    id: LinkId,
    mut wire: Wire,
    settings: &Settings,
    sequence: &Sequence,
) -> anyhow::Result<(Wire, Role)> {
    let login = settings.connector.outgoing().context("the connector does not dial")?;
    wire.log = settings.pdu_log.clone().map(|log| (log, id));
    let bind = Bind {
        system_id: login.username.as_bytes(),
        password: login.password.as_bytes(),
        system_type: login.system_type.as_bytes(),
        version: Bind::VERSION,
    };
    wire.bind(login.role, bind, sequence.next()).await?;
    Ok((wire, login.role))
}
