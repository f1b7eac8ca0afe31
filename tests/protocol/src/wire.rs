//! The wire formats, written apart from the engine's so that each checks the other.

/// The length of a header.
pub const HEADER: usize = 14;
/// The data in a full packet of 982 bytes.
pub const FULL: usize = 968;

/// A packet's magic and kind, as `magic << 2 | kind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    /// Packets that share a datagram.
    pub const BATCH: Self = Self(8 << 2);
    /// A request's first packet, with the time left in place of its number.
    pub const TIMED_REQUEST: Self = Self(9 << 2);
    /// The client gave up.
    pub const CANCEL: Self = Self(10 << 2);
    /// The client has the whole response.
    pub const RELEASE: Self = Self(10 << 2 | 1);
    /// The handler has not answered yet.
    pub const WORKING: Self = Self(10 << 2 | 2);
    /// The call failed.
    pub const ERROR: Self = Self(10 << 2 | 3);
    /// Request data.
    pub const REQUEST: Self = Self(11 << 2);
    /// A request-for-response.
    pub const RFR: Self = Self(11 << 2 | 1);
    /// A credit return.
    pub const CREDIT: Self = Self(11 << 2 | 2);
    /// Response data.
    pub const RESPONSE: Self = Self(11 << 2 | 3);

    /// The magic field.
    pub fn magic(self) -> u8 {
        self.0 >> 2
    }

    /// The same packet without marks or a deadline.
    pub fn plain(self) -> Self {
        match (self.magic(), self.0 & 3) {
            (9, low @ 0) | (13..=15, low @ 2..) => Self(11 << 2 | low),
            _ => self,
        }
    }

    /// Whether the protocol has such a packet.
    pub fn is_known(self) -> bool {
        matches!(self.plain().magic(), 10 | 11)
    }

    fn has_data(self) -> bool {
        self.magic() != 10 && matches!(self.0 & 3, 0 | 3)
    }
}

/// A data-path packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// What it is.
    pub kind: Kind,
    /// The request type.
    pub request_type: u8,
    /// The size of the whole message.
    pub size: u32,
    /// The receiver's session number.
    pub session: u16,
    /// The packet number.
    pub number: u16,
    /// The request number.
    pub request: u64,
    /// What follows the header.
    pub data: Vec<u8>,
}

impl Packet {
    /// The packet with no data, and 0 for its size and number, about the same call.
    pub fn about(&self, kind: Kind) -> Self {
        Self {
            kind,
            size: 0,
            number: 0,
            data: Vec::new(),
            ..*self
        }
    }

    /// The packet with this number, and `data` from a message of `size` bytes.
    pub fn part(self, number: u16, size: usize, data: &[u8]) -> Self {
        Self {
            number,
            size: size as u32,
            data: data.to_vec(),
            ..self
        }
    }

    /// The packet as the whole of a message.
    pub fn whole(self, data: &[u8]) -> Self {
        self.part(0, data.len(), data)
    }

    /// The packet for the request that is `step` later.
    pub fn later(self, step: u64) -> Self {
        Self {
            request: self.request.wrapping_add(step) % (1 << 44),
            ..self
        }
    }

    /// Its bytes. Fields are cut to their widths.
    pub fn encode(&self) -> Vec<u8> {
        let low = self.number << 2 | u16::from(self.kind.0 & 3);
        let mut bytes = vec![self.request_type];
        bytes.extend(&self.size.to_le_bytes()[..3]);
        bytes.extend(self.session.to_le_bytes());
        bytes.extend(low.to_le_bytes());
        bytes.extend(&self.request.to_le_bytes()[..6]);
        bytes[13] = bytes[13] & 15 | self.kind.magic() << 4;
        bytes.extend_from_slice(&self.data);
        bytes
    }

    /// The header at the front of `bytes`, with no data.
    pub fn header(bytes: &[u8]) -> Option<Self> {
        let b = bytes.first_chunk::<HEADER>()?;
        Some(Self {
            kind: Kind(b[13] >> 4 << 2 | b[6] & 3),
            request_type: b[0],
            size: u32::from_le_bytes([b[1], b[2], b[3], 0]),
            session: u16::from_le_bytes([b[4], b[5]]),
            number: u16::from_le_bytes([b[6], b[7]]) >> 2,
            request: u64::from_le_bytes([b[8], b[9], b[10], b[11], b[12], b[13] & 15, 0, 0]),
            data: Vec::new(),
        })
    }
}

/// One datagram that holds `packets`.
pub fn batch(packets: &[Packet]) -> Vec<u8> {
    let data: Vec<u8> = packets.iter().flat_map(Packet::encode).collect();
    let header = Packet {
        kind: Kind::BATCH,
        request_type: 0,
        size: 0,
        session: 0,
        number: 0,
        request: 0,
        data: Vec::new(),
    };
    header.whole(&data).encode()
}

/// The packets of a datagram, unless it is malformed.
pub fn decode(bytes: &[u8]) -> Option<Vec<Packet>> {
    let mut first = Packet::header(bytes)?;
    let mut rest = &bytes[HEADER..];
    if first.kind.magic() != Kind::BATCH.magic() {
        let fits = match first.kind.has_data() {
            true => rest.len() <= first.size as usize,
            false => matches!(rest.len(), 0 | 8),
        };
        first.data = rest.to_vec();
        return (fits && first.kind.is_known()).then(|| vec![first]);
    }
    let mut packets = Vec::new();
    while !rest.is_empty() {
        let mut packet = Packet::header(rest).filter(|packet| packet.kind.is_known())?;
        let end = HEADER + packet.size as usize * usize::from(packet.kind.has_data());
        packet.data = rest.get(HEADER..end)?.to_vec();
        packets.push(packet);
        rest = &rest[end..];
    }
    (!packets.is_empty() && batch(&packets) == bytes).then_some(packets)
}

/// The headers in a datagram, for a trace.
pub fn summary(bytes: &[u8]) -> String {
    let describe = |packet: &Packet| {
        let Packet {
            kind,
            session,
            request,
            number,
            size,
            ..
        } = packet;
        let (magic, kind) = (kind.magic(), kind.0 & 3);
        format!(
            "[{magic}.{kind} session {session} request {request:x} packet {number} size {size}]"
        )
    };
    decode(bytes).map_or("malformed".into(), |packets| {
        packets.iter().map(describe).collect()
    })
}

/// The kinds and offsets of management datagrams.
pub mod management {
    use std::ops::Range;

    /// The length of a connect, a disconnect or a reply.
    pub const LEN: usize = 392;
    /// The first byte of a connect.
    pub const CONNECT: u8 = 3;
    /// Of its reply.
    pub const CONNECT_REPLY: u8 = 4;
    /// Of a disconnect.
    pub const DISCONNECT: u8 = 5;
    /// Of a heartbeat.
    pub const HEARTBEAT: u8 = 16;
    /// Of the answer to a heartbeat.
    pub const GONE: u8 = 17;
    /// Of the answer to a probe.
    pub const PROBE_REPLY: u8 = 19;
    /// The session's token.
    pub const TOKEN: Range<usize> = 8..16;
    /// The client's session number.
    pub const CLIENT_SESSION: Range<usize> = 152..154;
    /// The client's routing info.
    pub const CLIENT_ROUTING: Range<usize> = 154..202;
    /// The first request number, in an offer of extensions.
    pub const FIRST_REQUEST: Range<usize> = 304..312;
    /// The server's routing info.
    pub const SERVER_ROUTING: Range<usize> = 342..390;

    /// If `bytes` are a connect that offers terms, makes those of version 1.
    pub fn offer_version_1(bytes: &mut [u8]) {
        if bytes.len() == LEN && bytes[0] == CONNECT && bytes[272..280] == *b"\0eRPC-x?" {
            bytes[280..282].copy_from_slice(&1u16.to_le_bytes());
        }
    }

    /// Whether `bytes` have the kind and length of some management datagram.
    pub fn is_well_formed(bytes: &[u8]) -> bool {
        match *bytes {
            [3..=6, 0, 0, 0, ..] => bytes.len() == LEN,
            [16..=19, 0, 0, 0, keys @ 0..=64, 0, 0, 0, ..] => {
                bytes.len() == 24 + 9 * usize::from(keys)
            }
            _ => false,
        }
    }
}
