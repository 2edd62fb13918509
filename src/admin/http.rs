//! The ADMIN listener: metrics, health, the status page and the API.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{any, get};
use axum::serve::{Listener, ListenerExt};
use axum::{Json, Router};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::operations::AdminContext;
use super::{access, api};
use crate::config::General;
use crate::connector::Ports;
use crate::core::status::Status;
use crate::daemon::Daemon;

/// This Content-Security-Policy stops the status page from loading anything from another origin.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; \
                              style-src 'unsafe-inline'; img-src data:; form-action 'none'; frame-ancestors 'none'";

const MAX_CONNECTIONS: usize = 64;
/// How long a client may take over its request, and over reading each piece of the response.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

type Token = Arc<ArcSwapOption<String>>;

/// The running HTTP server. Dropping this value stops the server.
pub struct Http {
    listener: Arc<TcpListener>,
    token: Token,
    _stop: DropGuard,
}

/// Opens the ADMIN port, if there is one.
pub async fn prepare(
    general: &General,
    ports: &mut Ports,
) -> anyhow::Result<Option<Arc<TcpListener>>> {
    match &general.admin {
        Some(address) => ports.listen("", address).await.context("ADMIN").map(Some),
        None => Ok(None),
    }
}

impl Http {
    /// Starts, keeps or stops the server to match the configuration. A server whose listener is
    /// unchanged keeps running, and takes the new ADMIN_TOKEN.
    pub fn apply(
        running: Option<Http>,
        listener: Option<Arc<TcpListener>>,
        daemon: &Daemon,
        context: &AdminContext,
    ) -> Option<Http> {
        let (listener, token) =
            (listener?, daemon.config.general.admin_token.clone().map(Arc::new));
        if let Some(http) = running.filter(|http| Arc::ptr_eq(&http.listener, &listener)) {
            http.token.store(token);
            return Some(http);
        }
        let (token, stop) = (Token::new(token.into()), CancellationToken::new());
        let script = |text: &'static str| get(([(header::CONTENT_TYPE, "text/javascript")], text));
        let routes = Router::new()
            .route("/", get(Html(include_str!("page.html"))))
            .route("/page.js", script(include_str!("page.js")))
            .route("/draw.js", script(include_str!("draw.js")))
            .route("/status.json", get(status))
            .route("/metrics", get(metrics))
            .route("/healthz", get(async |context| snapshot(context).await.map(|_| "ok\n")))
            .route("/readyz", get(readiness))
            .route("/v1", any(api::serve))
            .route("/v1/", any(api::serve))
            .route("/v1/{*path}", any(api::serve))
            .layer(middleware::from_fn_with_state(token.clone(), guard))
            .with_state(context.clone());
        listener.local_addr().iter().for_each(|at| {
            daemon.logs.announce(format_args!("The status page is at http://{at}/"))
        });
        // axum gives handlers the client's address from a custom listener only through `tap_io`.
        let bounded = BoundedListener { listener: listener.clone(), connections: VecDeque::new() }
            .tap_io(|_| {});
        tokio::spawn(
            axum::serve(bounded, routes.into_make_service_with_connect_info::<SocketAddr>())
                .with_graceful_shutdown(stop.clone().cancelled_owned())
                .into_future(),
        );
        Some(Http { listener, token, _stop: stop.drop_guard() })
    }
}

/// Limits the number of connections and their idle time, so that idle clients cannot use up file descriptors.
/// At the limit the oldest connection is closed, so that a health check always gets in.
struct BoundedListener {
    listener: Arc<TcpListener>,
    connections: VecDeque<AbortHandle>,
}

impl Listener for BoundedListener {
    type Io = DuplexStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (DuplexStream, SocketAddr) {
        let (stream, from) = loop {
            match self.listener.accept().await {
                Ok(accepted) => break accepted,
                // The process may be out of file descriptors, so wait instead of spinning.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        };
        let (outer, inner) = tokio::io::duplex(64 << 10);
        self.connections.retain(|connection| !connection.is_finished());
        self.connections
            .drain(..self.connections.len().saturating_sub(MAX_CONNECTIONS - 1))
            .for_each(|oldest| oldest.abort());
        self.connections.push_back(tokio::spawn(relay(stream, outer)).abort_handle());
        (inner, from)
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

/// Passes one request to the server, and its response back. Once the response has begun, it may take
/// as long as it needs, as an export does.
async fn relay(mut client: TcpStream, server: DuplexStream) -> std::io::Result<()> {
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), tokio::io::split(server));
    let response = async {
        let mut buffer = vec![0; 16 << 10];
        let mut length = timeout(CLIENT_TIMEOUT, from_server.read(&mut buffer)).await??;
        while length > 0 {
            timeout(CLIENT_TIMEOUT, to_client.write_all(&buffer[..length])).await??;
            length = from_server.read(&mut buffer).await?;
        }
        to_client.shutdown().await
    };
    let request = async {
        let _ = tokio::io::copy(&mut from_client, &mut to_server).await;
        let _ = to_server.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        result = response => result?,
        never = request => never,
    }
    // If the rest of a refused request were left unread, the close could discard the response.
    timeout(CLIENT_TIMEOUT, tokio::io::copy(&mut from_client, &mut tokio::io::sink()))
        .await?
        .map(drop)
}

async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    let mut response = match access::refusal(token.load_full().as_deref(), &request) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    let safeguards = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONNECTION, "close"),
    ];
    response
        .headers_mut()
        .extend(safeguards.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn snapshot(State(context): State<AdminContext>) -> Result<Status, StatusCode> {
    context.handle.status().await.or(Err(StatusCode::SERVICE_UNAVAILABLE))
}

async fn status(context: State<AdminContext>) -> Result<impl IntoResponse, StatusCode> {
    let status = snapshot(context).await?;
    Ok(Json(serde_json::json!({ "timeline": status.timeline, "status": status })))
}

async fn metrics(context: State<AdminContext>) -> Result<impl IntoResponse, StatusCode> {
    let text = super::metrics::render(&snapshot(context).await?)
        .or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

async fn readiness(context: State<AdminContext>) -> (StatusCode, &'static str) {
    match snapshot(context).await {
        Ok(status) if status.ready => (StatusCode::OK, "ready\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    }
}
