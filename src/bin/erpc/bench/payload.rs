//! The requests of the bandwidth workload, and the check that they arrived whole.

use anyhow::{Context, Result, ensure};
use erpc::{Rpc, SessionId};

use crate::checksum::{Checksum, MARK};
use crate::serve::{ECHO, SIZED};

/// The size of a response.
pub const SHORT_RESPONSE: u32 = 32;
/// A request starts with the size of its response, and the mark that asks for a checksum.
const HEADER: usize = 8;
/// A request holds its call's number at this interval, which is at least once in each packet.
/// Otherwise what an earlier call left in the server's buffer could hide a missing packet.
const STAMP_EVERY: usize = 512;

/// What every request holds, and what the server must answer.
pub struct Payload {
    pub bytes: Vec<u8>,
    /// The checksum of `bytes`, and what each unit of the stamp adds, if requests are checked.
    checksums: Option<(Checksum, Checksum)>,
}

impl Payload {
    /// Random bytes, of which the server is asked for no checksum.
    pub fn unchecked(size: usize) -> Self {
        let mut bytes = vec![0; size];
        fastrand::fill(&mut bytes);
        bytes[..4].copy_from_slice(&SHORT_RESPONSE.to_le_bytes());
        Self {
            bytes,
            checksums: None,
        }
    }

    fn checked(size: usize) -> Self {
        let mut bytes = Self::unchecked(size).bytes;
        bytes[4..HEADER].copy_from_slice(&MARK);
        let [one, zero] = [1, 0].map(|number| {
            stamp(&mut bytes, number);
            Checksum::of(&bytes)
        });
        let checksums = Some((zero, one.plus(1u64.wrapping_neg(), zero)));
        Self { bytes, checksums }
    }

    /// A payload that is checked if the server can do that. Version 0.1.0 cannot, and is only
    /// asked to echo one request before the run.
    pub fn for_server(size: usize, rpc: &mut Rpc, session: SessionId) -> Result<Self> {
        if size < HEADER {
            return Ok(Self::unchecked(size));
        }
        let probe = Self::checked(HEADER);
        let answer = rpc.call_and_wait(session, SIZED, &probe.bytes);
        if probe.accepts(&probe.bytes, &answer.context("a call failed")?) {
            return Ok(Self::checked(size));
        }
        eprintln!("erpc: this server returns no checksums, so only one untimed echo is checked");
        let payload = Self::unchecked(size);
        let echo = rpc.call_and_wait(session, ECHO, &payload.bytes);
        ensure!(
            echo.context("a call failed")?[..] == payload.bytes,
            "the echo came back corrupt"
        );
        Ok(payload)
    }

    pub fn is_checked(&self) -> bool {
        self.checksums.is_some()
    }

    /// Whether `response` is the right answer to `request`.
    pub fn accepts(&self, request: &[u8], response: &[u8]) -> bool {
        response.len() == SHORT_RESPONSE as usize
            && self.checksums.is_none_or(|(base, unit)| {
                let number = request[HEADER..].first_chunk().copied();
                let expected = base.plus(number.map_or(0, u64::from_le_bytes), unit);
                response.starts_with(&expected.to_bytes())
            })
    }

    /// Makes `request` differ from those of all other calls.
    pub fn renew(&self, request: &mut [u8], number: u64) {
        if self.is_checked() {
            stamp(request, number);
        }
    }
}

fn stamp(request: &mut [u8], number: u64) {
    let pieces = request[HEADER..].chunks_mut(STAMP_EVERY);
    for word in pieces.filter_map(|piece| piece.first_chunk_mut()) {
        *word = number.to_le_bytes();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_left_over_from_an_earlier_call_is_found() {
        let answer = |request: &[u8]| [Checksum::of(request).to_bytes(), [0; 16]].concat();
        let payload = Payload::checked(5003);
        let mut request = payload.bytes.clone();
        payload.renew(&mut request, 77);
        assert!(payload.accepts(&request, &answer(&request)));

        let mut arrived = request.clone();
        arrived[1000..1968].copy_from_slice(&payload.bytes[1000..1968]);
        assert!(!payload.accepts(&request, &answer(&arrived)));
    }
}
