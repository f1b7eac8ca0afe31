//! The faults that an error packet can carry.

/// A server's answer in place of a response.
///
/// A classic client has no way to hear one, and gets an empty response instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// No handler is registered for the request type.
    #[error("no handler for this request type")]
    UnknownType,
    /// The request could never fit the server's memory, or stopped arriving while others needed it.
    /// A client of release 0.1.0 also gets this if a second request of its session would have to wait.
    #[error("no memory for the request (`reassembly_memory`, `message_memory`)")]
    NoRequestMemory,
    /// The server is overloaded: the queue in front of the handler was full, or the call was
    /// likely to miss its deadline.
    #[error(
        "too many requests are waiting (`worker_queue`, `max_async_handlers`, `load_shedding`)"
    )]
    Busy,
    /// The request could not be decoded.
    #[error("the request could not be decoded")]
    BadRequest,
    /// The handler dropped its reply unanswered.
    #[error("the handler gave no answer")]
    Unanswered,
    /// The handler panicked.
    #[error("the handler panicked")]
    Panicked,
    /// The response was larger than the session allows.
    #[error("the response is too large (`max_message`)")]
    ResponseTooLarge,
    /// There was no memory for the response.
    #[error("no memory for the response (`message_memory`)")]
    NoResponseMemory,
    /// The call was given up before its handler answered.
    #[error("the call was abandoned")]
    Abandoned,
    /// An error code of the application's own.
    #[error("application error {0}")]
    Application(u16),
    /// A fault from a newer version of this library.
    #[error("an unknown fault")]
    Unknown,
}

impl Fault {
    /// In the order of their numbers on the wire, from 1.
    const NUMBERED: [Self; 9] = [
        Self::UnknownType,
        Self::NoRequestMemory,
        Self::Busy,
        Self::BadRequest,
        Self::Unanswered,
        Self::Panicked,
        Self::ResponseTooLarge,
        Self::NoResponseMemory,
        Self::Abandoned,
    ];
    const APPLICATION: u32 = 1 << 16;

    fn code(self) -> u32 {
        match self {
            Self::Application(code) => Self::APPLICATION | u32::from(code),
            _ => Self::NUMBERED
                .iter()
                .position(|&f| f == self)
                .map_or(0, |i| i as u32 + 1),
        }
    }

    fn from_code(code: u32) -> Self {
        if code >> 16 == Self::APPLICATION >> 16 {
            return Self::Application(code as u16);
        }
        let known = Self::NUMBERED.get((code as usize).wrapping_sub(1));
        known.copied().unwrap_or(Self::Unknown)
    }

    /// Whether the fault's number alone tells a client that the handler did not run.
    fn is_refusal(self) -> bool {
        matches!(
            self,
            Self::UnknownType | Self::NoRequestMemory | Self::Busy | Self::BadRequest
        )
    }
}

/// What an error packet says: a fault, and whether the handler ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    pub(crate) fault: Fault,
    pub(crate) ran: bool,
}

impl Failure {
    /// From version 2, this bit says that a handler ran and then gave a refusal's fault.
    const FORWARDED: u32 = 1 << 17;

    /// A failure that came before the handler.
    pub(crate) fn refused(fault: Fault) -> Self {
        Self { fault, ran: false }
    }

    /// A failure that came from the handler, or after it.
    pub(crate) fn handled(fault: Fault) -> Self {
        Self { fault, ran: true }
    }

    /// The size field of the error packet. A client of version 1 would take a forwarded refusal
    /// for proof that nothing ran, so it is told of an unknown fault instead.
    pub(crate) fn code(self, version: u16) -> u32 {
        match (self.ran && self.fault.is_refusal(), version) {
            (false, _) => self.fault.code(),
            (true, ..2) => Fault::Unknown.code(),
            (true, _) => self.fault.code() | Self::FORWARDED,
        }
    }

    pub(crate) fn from_code(code: u32) -> Self {
        let fault = Fault::from_code(code & !Self::FORWARDED);
        Self {
            fault,
            ran: code & Self::FORWARDED != 0 || !fault.is_refusal(),
        }
    }
}
