//! The ARP cache: the neighbours that a port has asked about.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use erpc_net_core::transport::arp::{Host, Mac};

use crate::eal::lock;

const RETRY: Duration = Duration::from_millis(100);
const TRIES: u32 = 20;
/// How long an answer is trusted before it is asked for again. It stays in use meanwhile.
const FRESH: Duration = Duration::from_secs(30);
/// Peers choose the addresses that we look up, so the table must be bounded.
const CAPACITY: usize = 65_536;

/// What is known of a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Known(Mac),
    Pending,
    Silent,
}

struct Entry {
    mac: Option<Mac>,
    /// When we last sent it a request, or had an ARP frame from it.
    touched: Instant,
    unanswered: u32,
}

/// A port's ARP table. Its endpoints share it, since a reply may land on any queue.
#[derive(Default)]
pub struct Neighbours {
    entries: Mutex<HashMap<Ipv4Addr, Entry>>,
    changes: AtomicU64,
}

impl Neighbours {
    /// Looks `ip` up, and calls `ask` when a request is due.
    pub fn resolve(&self, ip: Ipv4Addr, now: Instant, ask: impl FnOnce()) -> Answer {
        let mut entries = lock(&self.entries);
        if entries.len() >= CAPACITY && !entries.contains_key(&ip) {
            // Open routes keep their own copy, and ask again.
            entries.clear();
        }
        let entry = entries.entry(ip).or_insert(Entry {
            mac: None,
            touched: now,
            unanswered: 0,
        });
        let due = match (entry.mac, entry.unanswered) {
            (None, 0) => Duration::ZERO,
            (Some(_), 0) => FRESH,
            _ => RETRY,
        };
        let mac = entry.mac;
        if now.saturating_duration_since(entry.touched) >= due {
            if entry.unanswered == TRIES {
                entries.remove(&ip);
                return Answer::Silent;
            }
            entry.touched = now;
            entry.unanswered += 1;
            drop(entries);
            ask();
        }
        mac.map_or(Answer::Pending, Answer::Known)
    }

    /// Takes note of an ARP frame's sender, if it was ever asked about.
    pub fn learn(&self, host: Host, now: Instant) {
        if let Some(entry) = lock(&self.entries).get_mut(&host.ip) {
            if entry.mac.replace(host.mac) != Some(host.mac) {
                self.changes.fetch_add(1, Ordering::Relaxed);
            }
            entry.touched = now;
            entry.unanswered = 0;
        }
    }

    /// Grows whenever a neighbour's MAC address changes.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn host(n: u8) -> Host {
        Host {
            mac: [2, 0, 0, 0, 0, n],
            ip: Ipv4Addr::new(192, 0, 2, n),
        }
    }

    #[test]
    fn a_silent_neighbour_is_asked_a_bounded_number_of_times() {
        let (table, start, mut asked) = (Neighbours::default(), Instant::now(), 0);
        let silent_at = (0..5000).position(|ms| {
            let now = start + Duration::from_millis(ms);
            table.resolve(host(2).ip, now, || asked += 1) == Answer::Silent
        });
        assert_eq!((silent_at, asked), (Some(2000), TRIES));
    }

    #[test]
    fn only_neighbours_asked_about_are_learned_and_old_answers_are_checked() {
        let (table, now, mut asked) = (Neighbours::default(), Instant::now(), 0);
        let Host { mac, ip } = host(2);
        table.learn(host(2), now);
        assert_eq!(table.resolve(ip, now, || asked += 1), Answer::Pending);
        table.learn(host(2), now);
        assert_eq!(
            table.resolve(ip, now + FRESH / 2, || asked += 1),
            Answer::Known(mac)
        );
        assert_eq!(asked, 1);
        assert_eq!(
            table.resolve(ip, now + FRESH, || asked += 1),
            Answer::Known(mac)
        );
        assert_eq!(asked, 2);
    }
}
