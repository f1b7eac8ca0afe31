//! A transport's open routes, shared between the sessions that lead to one peer.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};

use slab::Slab;

use super::RouteId;

/// Gives each peer `K` a [`RouteId`], and holds the `V` that sending to it needs.
///
/// The table derefs to a slice of the values, in which a route's id is its index. A closed
/// route's value stays there until the id is reused, so a lookup is a plain index.
#[derive(Debug)]
pub struct RouteTable<K, V> {
    values: Vec<V>,
    /// Each open route's key and number of users, at the same index as its value.
    users: Slab<(K, usize)>,
    ids: BTreeMap<K, RouteId>,
}

impl<K, V> Default for RouteTable<K, V> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            users: Slab::new(),
            ids: BTreeMap::new(),
        }
    }
}

impl<K: Copy + Ord, V> RouteTable<K, V> {
    /// Adds a user to the route for `key`, which is opened if need be, and sets its value.
    pub fn open(&mut self, key: K, value: V) -> RouteId {
        let id = self.share(&key).unwrap_or_else(|| {
            let id = RouteId(self.users.insert((key, 1)) as u32);
            self.ids.insert(key, id);
            id
        });
        match self.values.get_mut(id.0 as usize) {
            Some(old) => *old = value,
            None => self.values.push(value),
        }
        id
    }

    /// Adds a user to the route for `key`, if one is open. Try this before
    /// [`open`](Self::open) where a value is costly to make.
    pub fn share(&mut self, key: &K) -> Option<RouteId> {
        let id = self.find(key)?;
        self.users[id.0 as usize].1 += 1;
        Some(id)
    }

    /// Removes a user from a route. If it was the last, the route closes and its value is
    /// returned, so that the caller can free what it holds.
    pub fn close(&mut self, id: RouteId) -> Option<&mut V> {
        let index = id.0 as usize;
        let (_, users) = self.users.get_mut(index)?;
        *users -= 1;
        if *users > 0 {
            return None;
        }
        let (key, _) = self.users.remove(index);
        // After `stop_sharing`, the key may belong to a newer route.
        if self.find(&key) == Some(id) {
            self.ids.remove(&key);
        }
        Some(&mut self.values[index])
    }

    /// The open route for `key`, without adding a user.
    #[doc(hidden)]
    pub fn find(&self, key: &K) -> Option<RouteId> {
        self.ids.get(key).copied()
    }

    /// How many routes are open.
    #[doc(hidden)]
    pub fn open_count(&self) -> usize {
        self.users.len()
    }

    /// The key and the value of each open route.
    #[doc(hidden)]
    pub fn open_routes(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        let values = self.values.iter_mut().enumerate();
        values.filter_map(|(index, value)| Some((&self.users.get(index)?.0, value)))
    }

    /// Makes later sessions open new routes. The present ones last until their users close them.
    #[doc(hidden)]
    pub fn stop_sharing(&mut self) {
        self.ids.clear();
    }
}

impl<K, V> Deref for RouteTable<K, V> {
    type Target = [V];

    #[inline]
    fn deref(&self) -> &[V] {
        &self.values
    }
}

impl<K, V> DerefMut for RouteTable<K, V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [V] {
        &mut self.values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sessions_share_a_route_until_the_last_closes() {
        let mut table = RouteTable::default();
        let first = table.open('a', 1);
        assert_eq!(table.open('a', 2), first);
        assert_eq!(table.close(first), None);
        assert_ne!(table.open('b', 3), first);
        assert_eq!(table.close(first), Some(&mut 2));
        assert_eq!(table.close(first), None);
        assert_eq!((table.share(&'a'), table.open('c', 4)), (None, first));
        assert_eq!(*table, [4, 3]);
    }

    #[test]
    fn closing_an_unshared_route_leaves_its_successor_shared() {
        let mut table = RouteTable::default();
        let old = table.open('a', 1);
        table.stop_sharing();
        let new = table.open('a', 2);
        assert_eq!(table.close(old), Some(&mut 1));
        assert_eq!(table.share(&'a'), Some(new));
    }
}
