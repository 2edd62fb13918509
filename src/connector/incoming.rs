//! Accepts clients' connections, and handles each up to a successful bind.

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rustix::process::{Resource, getrlimit};
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::context::{ConnectionContext, Settings, next_link_id};
use super::session::{self, Action};
use super::session_counts::SessionPermit;
use super::tls::Stream;
use super::{Tls, Wire, proxy};
use crate::core::{Client, Peer};
use crate::ids::LinkId;
use crate::logfmt::Escaped;
use crate::smpp::tlv::{self, Tag};
use crate::smpp::{Bind, Header, OK, Role, Sequence, Status, put_string};
use crate::users::User;

/// How long a connection may take to send its bind.
const BIND_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait when `accept` fails, as it does while no file descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Clients' connections must leave this many file descriptors free for the stores and the logs, or
/// a quarter of the limit if that is fewer.
const SPARE_DESCRIPTORS: u64 = 512;

/// Accepts connections until `stop` is cancelled. Connections that are already accepted stay open.
pub(super) async fn accept(
    listener: Arc<TcpListener>,
    context: ConnectionContext,
    stop: CancellationToken,
) {
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let name = context.settings().connector.name.clone();
        match accepted.and_then(|(stream, from)| Ok((unless_short_of_files(stream)?, from))) {
            Ok((stream, from)) => drop(context.shared.tasks.spawn(serve(
                stream,
                from.ip().to_canonical(),
                context.clone(),
            ))),
            Err(error) => {
                context.shared.logs.report(
                    LinkId::NONE,
                    &name,
                    format_args!("Connector {name} cannot accept a connection: {error}"),
                );
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Refuses `stream` if few file descriptors are left. The kernel gives out the lowest free
/// descriptor, so a high number means that nearly all are in use.
fn unless_short_of_files(stream: TcpStream) -> std::io::Result<TcpStream> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    match (stream.as_raw_fd() as u64) < limit - SPARE_DESCRIPTORS.min(limit / 4) {
        true => Ok(stream),
        false => Err(std::io::Error::other(format!("it is near the limit of {limit} open files"))),
    }
}

async fn serve(stream: TcpStream, address: IpAddr, context: ConnectionContext) {
    let (id, logs, name) =
        (next_link_id(), context.shared.logs.clone(), context.settings().connector.name.clone());
    logs.debug(id, format_args!("Connection from {address} to {name}"));
    // The handshake's future is boxed, so that its memory is freed once the client is bound.
    match context.cancel.run_until_cancelled(Box::pin(admit(id, stream, address, &context))).await {
        Some(Ok((wire, client, permits))) => {
            let subject = format!("{} on {name}", client.user);
            logs.report(
                id,
                &subject,
                format_args!("User {subject} bound from {} as {:?}", client.address, client.role),
            );
            let session::Ended { reason, .. } = session::run(
                id,
                Peer::Client(Arc::new(client)),
                wire,
                Sequence::default(),
                context,
                permits,
            )
            .await;
            logs.report(id, &subject, format_args!("User {subject} is gone: {reason}"));
        }
        Some(Err(error)) if error.is::<LoginFailed>() => {
            logs.report(
                id,
                &format!("{name} {address}"),
                format_args!("Refused a bind on {name}: {error}"),
            );
        }
        Some(Err(error)) => logs.report(
            id,
            &name,
            format_args!("Closed a connection from {address} to {name}: {error:#}"),
        ),
        None => {}
    }
}

async fn admit(
    id: LinkId,
    stream: TcpStream,
    address: IpAddr,
    context: &ConnectionContext,
) -> anyhow::Result<(Wire, Client, [SessionPermit; 2])> {
    let connector = context.settings().connector.clone();
    let connection = context
        .shared
        .connections
        .try_acquire(&connector.name, connector.instances)
        .context("all INSTANCES are in use")?;
    let time_limit = BIND_TIMEOUT
        .min(connector.response_timeout)
        .min(connector.idle_timeout.unwrap_or(BIND_TIMEOUT));
    let handshake = async {
        let (mut wire, address) = open(id, stream, address, &context.settings()).await?;
        anyhow::Ok((await_bind(&mut wire).await?, wire, address))
    };
    let ((header, role, body), mut wire, address) =
        timeout(time_limit, handshake).await.ok().context("no bind came in time")??;
    let bind = Bind::parse(&body).ok().context("the bind cannot be read")?;
    let (user, session) = match log_in(&bind, address, context).await {
        Ok(admitted) => admitted,
        Err((status, cause)) => {
            header.answer(status).write(&mut wire.output, &[]);
            let _ = timeout(time_limit, wire.close()).await;
            bail!(LoginFailed(format!(
                "user {} from {address}: {cause}",
                Escaped(&bind.system_id[..bind.system_id.len().min(64)])
            )));
        }
    };
    let is_old = bind.version < Bind::VERSION;
    header.answer(OK).write_with(&mut wire.output, |out| {
        put_string(out, b"emgd");
        if !is_old {
            tlv::put(out, Tag::ScInterfaceVersion, &[Bind::VERSION]);
        }
    });
    let system_type = bind.system_type[..bind.system_type.len().min(64)].to_vec();
    let database = connector.incoming().context("the connector does not listen")?.database.clone();
    Ok((
        wire,
        Client { database, user: user.name.clone(), role, system_type, address, is_old },
        [connection, session],
    ))
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct LoginFailed(String);

/// Reads the PROXY header, checks ACCESS, and then does the TLS handshake. The returned address is
/// the client's, which is taken from the PROXY header if there is one.
async fn open(
    id: LinkId,
    stream: TcpStream,
    mut address: IpAddr,
    settings: &Settings,
) -> anyhow::Result<(Wire, IpAddr)> {
    let incoming = settings.connector.incoming().context("the connector does not listen")?;
    stream.set_nodelay(true)?;
    let stream: Box<dyn Stream> = if incoming.proxies.iter().any(|net| net.contains(&address)) {
        let mut stream = BufReader::with_capacity(256, stream);
        address = proxy::read_header(&mut stream).await?.map_or(address, |ip| ip.to_canonical());
        Box::new(stream)
    } else {
        Box::new(stream)
    };
    let allowed =
        incoming.access.is_empty() || incoming.access.iter().any(|net| net.contains(&address));
    ensure!(allowed, "ACCESS does not allow {address}");
    let mut wire = Wire::new(Tls::wrap(settings.tls.as_ref(), stream).await.context("TLS failed")?);
    wire.log = settings.pdu_log.clone().map(|log| (log, id));
    Ok((wire, address))
}

async fn await_bind(wire: &mut Wire) -> anyhow::Result<(Header, Role, Vec<u8>)> {
    loop {
        let (header, body) = wire.read_one().await?;
        let reply = match (Role::of(header.command), Bind::parse(&body)) {
            (Some(role), Ok(_)) => return Ok((header, role, body)),
            (Some(_), Err(status)) => Action::Reply(header.answer(status)),
            (None, _) => session::screen(header, None),
        };
        if let Action::Reply(header) = reply {
            header.write(&mut wire.output, &[]);
        }
    }
}

/// Authenticates a bind. An error holds the status for the client and the cause for the log. An
/// unknown or barred user gets the same status as a wrong password, so user names cannot be probed.
async fn log_in(
    bind: &Bind<'_>,
    address: IpAddr,
    context: &ConnectionContext,
) -> Result<(Arc<User>, SessionPermit), (Status, String)> {
    let (settings, shared) = (context.settings(), &context.shared);
    let Some(db) = settings.users.clone() else {
        return Err((Status::EsmeRbindfail, "there is no user database".into()));
    };
    let file = db.path.display().to_string();
    // Re-read the database, so that a user who was just added can bind. Errors are ignored here,
    // because the daemon's periodic poll reports them.
    let users =
        tokio::task::spawn_blocking(move || db.poll().map_or_else(|_| db.users(), |()| db.users()))
            .await
            .unwrap_or_default();
    let user = match str::from_utf8(bind.system_id).ok().and_then(|name| users.get(name)) {
        None => Err("no such user"),
        Some(user) if !user.enabled => Err("the user is disabled"),
        Some(user) if !user.may_bind_from(address, &settings.connector.name) => {
            Err("emguseraccess has no row that allows it")
        }
        Some(user) => Ok(user),
    };
    let matches = shared
        .gate
        .check(address, user.ok().map(Arc::as_ref), bind.password, shared.clock.now())
        .await;
    let user = user.and_then(|user| {
        matches.then_some(user).ok_or("wrong password, or too many tries from this address")
    });
    let user = user.map_err(|cause| (Status::EsmeRinvpaswd, cause.into()))?;
    user.resolve(&settings.config).map_err(|cause| (Status::EsmeRbindfail, cause))?;
    // The key includes the file, because the same name in two databases is two users.
    let permit = shared.sessions.try_acquire(
        &format!("{file}\0{}", user.name).into(),
        user.max_sessions.unwrap_or(u32::MAX),
    );
    Ok((user.clone(), permit.ok_or((Status::EsmeRbindfail, "maxsessions is reached".into()))?))
}
