//! iceoryx2's request-response, polled, with one response to a request.
//!
//! What a call costs grows with the active requests that its service allows. So each call in flight
//! has a service of its own, which is several times as fast as one service for all.

use std::process;
use std::sync::atomic::{AtomicBool, Ordering};

use iceoryx2::pending_response::PendingResponse;
use iceoryx2::port::client::Client;
use iceoryx2::port::server::Server;
use iceoryx2::prelude::{LogLevel, Node, NodeBuilder, SignalHandlingMode, ipc, set_log_level};

use crate::{Bytes, Endpoint, MAX_WINDOW, Result, Watchdog, request};

type Pending = PendingResponse<ipc::Service, Bytes, (), Bytes, ()>;

/// It has clients or servers. `ipc::Service` is the variant for one thread, which takes no locks.
struct Iceoryx {
    clients: Vec<Client<ipc::Service, Bytes, (), Bytes, ()>>,
    servers: Vec<Server<ipc::Service, Bytes, (), Bytes, ()>>,
    /// How the names of the services start.
    prefix: String,
    calls: u64,
    _node: Node<ipc::Service>,
}

pub fn open(client: Option<&str>) -> Result<Box<dyn Endpoint>> {
    set_log_level(LogLevel::Error);
    let prefix = client.map_or_else(|| format!("echo-{}", process::id()), str::to_owned);
    let node = NodeBuilder::new()
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create::<ipc::Service>()?;
    let (mut clients, mut servers) = (Vec::new(), Vec::new());
    for lane in 0..MAX_WINDOW {
        // A port scans everything that its service allows, so the limits are as low as can be.
        let service = node
            .service_builder(&format!("{prefix}/{lane}").as_str().try_into()?)
            .request_response::<Bytes, Bytes>()
            .max_clients(1)
            .max_servers(1)
            .max_nodes(2)
            .max_active_requests_per_client(1)
            .max_loaned_requests(1)
            .max_response_buffer_size(1)
            .max_borrowed_responses_per_pending_response(1)
            .enable_safe_overflow_for_requests(false)
            .enable_safe_overflow_for_responses(false)
            .open_or_create()?;
        match client {
            None => clients.push(service.client_builder().create()?),
            Some(_) => servers.push(service.server_builder().create()?),
        }
    }
    Ok(Box::new(Iceoryx {
        clients,
        servers,
        prefix,
        calls: 0,
        _node: node,
    }))
}

impl Endpoint for Iceoryx {
    fn address(&self) -> String {
        self.prefix.clone()
    }

    fn connect(&mut self, _server: &str) -> Result<()> {
        // The ports find each other through their services, at the first call.
        self.call(MAX_WINDOW, MAX_WINDOW as u64)
    }

    fn serve(&mut self, window: usize, stop: &AtomicBool) -> Result<()> {
        while !stop.load(Ordering::Relaxed) {
            for server in &self.servers[..window] {
                if let Some(request) = server.receive()? {
                    request.send_copy(*request.payload())?;
                }
            }
        }
        Ok(())
    }

    fn call(&mut self, window: usize, calls: u64) -> Result<()> {
        let mut lanes: Vec<_> = self.clients[..window]
            .iter()
            .map(|client| (client, None))
            .collect();
        let (limit, mut checked, mut watchdog) = (self.calls + calls, 0, Watchdog::default());
        while checked < calls {
            for (client, call) in &mut lanes {
                if let Some(pending) = call
                    && let Some(response) = Pending::receive(pending)?
                {
                    if response.payload() != pending.payload() {
                        return Err("a wrong response".into());
                    }
                    drop(response);
                    checked += 1;
                    *call = None;
                }
                if call.is_none() && self.calls < limit {
                    *call = Some(client.send_copy(request(self.calls))?);
                    self.calls += 1;
                }
            }
            watchdog.tick()?;
        }
        Ok(())
    }
}
