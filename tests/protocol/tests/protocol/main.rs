//! The protocol's promises, on a virtual clock.

mod back_pressure;
mod calls;
mod capture;
mod extensions;
mod failures;
mod found;
mod hostile;
mod limits;
mod loss;
mod memory;
mod overload;
mod ownership;
mod panics;
mod scripted;
mod seeded;
mod sessions;

use erpc_net_core::{CallError, CloseReason, Config, Error, Extensions};
use erpc_net_protocol_tests::Pair;
use erpc_net_sim::HostId;

const CLIENT: HostId = Pair::CLIENT;
const SERVER: HostId = Pair::SERVER;

/// The extended protocol and the classic one.
fn both() -> [Config; 2] {
    [Config::default(), Config::classic()]
}

/// `config` with a change.
fn changed(mut config: Config, change: impl FnOnce(&mut Config)) -> Config {
    change(&mut config);
    config
}

/// The defaults with a change.
fn with(change: impl FnOnce(&mut Config)) -> Config {
    changed(Config::default(), change)
}

fn only(extensions: Extensions) -> Config {
    with(|config| config.extensions = extensions)
}

/// A failure after which the handler may have run.
fn maybe_ran<T>(error: Error) -> Result<T, CallError> {
    Err(CallError::new(error, true))
}

/// A failure that rules out the handler's running.
fn never_ran<T>(error: Error) -> Result<T, CallError> {
    Err(CallError::new(error, false))
}

const CLOSED_HERE: Error = Error::Closed(CloseReason::Local);

/// The request for a `SIZED` response.
fn sized(len: usize) -> [u8; 4] {
    (len as u32).to_le_bytes()
}

/// Closes the session, and checks that both hosts give back all that it held.
#[track_caller]
fn close_and_check(pair: &mut Pair) {
    erpc_net_protocol_tests::close_all(pair.client());
    pair.run(erpc_net_protocol_tests::ms(20));
    erpc_net_protocol_tests::assert_holds_nothing(pair.client());
    erpc_net_protocol_tests::assert_holds_nothing(pair.server());
}
