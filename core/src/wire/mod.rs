//! Byte layouts. Untrusted bytes are checked here once, and leave as typed values.

pub(crate) mod fault;
pub(crate) mod header;
pub(crate) mod heartbeat;
pub(crate) mod management;
pub(crate) mod refusal;
pub(crate) mod terms;
