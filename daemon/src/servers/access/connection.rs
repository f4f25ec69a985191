//! A client's connection, and what it shows of the client.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::mpsc;
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tonic::transport::server::Connected;

use super::admission::{Identity, Seat};
use crate::foundation::sys;
use crate::servers::access::Frontend;

/// How long a remote client has for its handshake, and then for showing a valid credential.
const STRANGER_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Peer {
    Local(Identity),
    Remote(Arc<Remote>),
}

pub struct Remote {
    pub address: IpAddr,
    pub certificate: Option<Vec<u8>>,
    /// Whether it has shown a valid credential.
    pub known: AtomicBool,
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    pub peer: Peer,
    deadline: Option<Pin<Box<Sleep>>>,
    _seat: Seat,
}

/// Gives the connections that complete a handshake, until nobody takes them.
pub fn accept_tls(
    frontend: Arc<Frontend>,
    listener: TcpListener,
    config: Arc<ServerConfig>,
) -> mpsc::Receiver<Connection> {
    let ((sender, receiver), acceptor) = (mpsc::channel(16), TlsAcceptor::from(config));
    tokio::spawn(async move {
        loop {
            let accepted = tokio::select! { accepted = listener.accept() => accepted, () = sender.closed() => return };
            // When descriptors run out, the loop must neither end nor spin.
            let Ok((stream, address)) = accepted else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let (frontend, acceptor, sender, address) = (
                Arc::clone(&frontend),
                acceptor.clone(),
                sender.clone(),
                address.ip().to_canonical(),
            );
            tokio::spawn(async move {
                match Connection::remote(&frontend, &acceptor, stream, address).await {
                    Ok(connection) => drop(sender.send(connection).await),
                    Err(error) => drop(frontend.admission.refuse(address, &error.to_string())),
                }
            });
        }
    });
    receiver
}

impl Connection {
    pub fn local(frontend: &Frontend, stream: UnixStream) -> io::Result<Self> {
        let (credentials, groups) = (stream.peer_cred()?, sys::peer_groups(stream.as_fd())?);
        let seat =
            frontend.admission.seat_user(credentials.uid()).ok_or(io::ErrorKind::QuotaExceeded)?;
        let peer = Peer::Local(Identity::Process {
            uid: credentials.uid(),
            gid: credentials.gid(),
            groups,
        });
        Ok(Self { stream: Box::new(stream), peer, deadline: None, _seat: seat })
    }

    async fn remote(
        frontend: &Frontend,
        acceptor: &TlsAcceptor,
        stream: TcpStream,
        address: IpAddr,
    ) -> io::Result<Self> {
        let seat = frontend
            .admission
            .seat_address(address)
            .ok_or_else(|| io::Error::other("too many connections"))?;
        stream.set_nodelay(true)?;
        rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
        let stream = tokio::time::timeout(STRANGER_PATIENCE, acceptor.accept(stream)).await??;
        let certificate =
            stream.get_ref().1.peer_certificates().and_then(|chain| Some(chain.first()?.to_vec()));
        let peer = Peer::Remote(Arc::new(Remote { address, certificate, known: false.into() }));
        let deadline = Some(Box::pin(tokio::time::sleep(STRANGER_PATIENCE)));
        Ok(Self { stream: Box::new(stream), peer, deadline, _seat: seat })
    }

    /// The stream, unless a stranger's time is up.
    fn stream(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut dyn Stream>> {
        self.deadline
            .take_if(|_| matches!(&self.peer, Peer::Remote(remote) if remote.known.load(Relaxed)));
        if self.deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(cx).is_ready()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Pin::new(&mut *self.stream))
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_shutdown(cx)
    }
}
