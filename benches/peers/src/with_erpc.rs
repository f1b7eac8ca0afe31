//! eRPC on `udp`: a tokio client against an async handler.

use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;

use erpc::tokio::{Client, drive, spawn};
use erpc::{Config, Handle, MsgBuf, Nexus, Rpc};
use futures_util::future::{Either, select};

use crate::{Bytes, Echo, Result, WINDOW, load};

const ECHO: u8 = 1;

/// A client, and the buffer of its last response, which carries the next request.
struct Lane(Client, Option<MsgBuf>);

impl Clone for Lane {
    fn clone(&self) -> Self {
        Self(self.0.clone(), None)
    }
}

impl Echo for Lane {
    async fn echo(&mut self, request: Bytes) -> Result<Bytes> {
        let mut buffer = self
            .1
            .take()
            .map_or_else(|| MsgBuf::zeroed(request.len()), Ok)?;
        buffer.copy_from_slice(&request);
        let response = self.1.insert(self.0.call(ECHO, buffer).await?);
        Ok(response[..].try_into()?)
    }
}

/// Runs `work` while an endpoint is polled, on this thread or on its own.
async fn beside_endpoint<T>(
    own_thread: bool,
    work: impl AsyncFnOnce(&Handle, SocketAddr) -> Result<T>,
) -> Result<T> {
    let nexus = Nexus::bind("127.0.0.1:0")?;
    let address = nexus.local_addr();
    let setup = move || -> Result<Rpc> {
        let mut config = Config::default();
        (config.slots, config.credits) = (WINDOW, WINDOW);
        let mut rpc = Rpc::builder(&nexus, 0).config(config).build()?;
        rpc.register_async(ECHO, async |request, _| Ok(request))?;
        Ok(rpc)
    };
    if own_thread {
        let thread = spawn(setup).await?;
        return work(thread.handle(), address).await;
    }
    let mut rpc = setup()?;
    let handle = rpc.handle();
    match select(pin!(work(&handle, address)), pin!(drive(&mut rpc))).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right((Err(error), _)) => Err(error.into()),
    }
}

pub async fn serve(own_thread: bool) -> Result<()> {
    beside_endpoint(own_thread, async |_, address| {
        println!("{address}");
        pending().await
    })
    .await
}

pub async fn call(own_thread: bool, connections: usize, server: SocketAddr) -> Result<f64> {
    beside_endpoint(own_thread, async |handle, _| {
        load(connections, async || {
            Ok(Lane(Client::connect(handle, server, 0).await?, None))
        })
        .await
    })
    .await
}
