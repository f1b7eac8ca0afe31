//! The kinds of misuse, when each is committed, and how planted panics are told from others.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{self, AssertUnwindSafe};
use std::thread;

use crate::ledger;

macro_rules! kinds {
    ($($kind:ident: $chance:literal,)*) => {
        /// Something that safe code can do, and that a careful program would not.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Misuse {
            $($kind,)*
        }

        impl Misuse {
            pub const ALL: [Self; [$($chance),*].len()] = [$(Self::$kind),*];

            /// The greatest share of its opportunities that a seed takes.
            fn chance(self) -> f64 {
                match self {
                    $(Self::$kind => $chance,)*
                }
            }
        }
    };
}

kinds! {
    SwapContexts: 0.6,
    DropEndpoint: 0.05,
    ShutDown: 0.2,
    Cancel: 1.0,
    Close: 0.3,
    Forget: 0.1,
    ForeignId: 0.2,
    Resize: 0.5,
    ErraticClock: 0.01,
    ErraticMemory: 0.3,
    ErraticPace: 0.3,
    PanicInAsMut: 0.2,
    PanicInAsRef: 0.3,
    PanicInClock: 0.03,
    PanicInContinuation: 0.2,
    PanicInDrop: 0.2,
    PanicInFill: 0.3,
    PanicInGate: 0.3,
    PanicInHandler: 0.2,
    PanicInListener: 0.3,
    PanicInMemorySource: 0.3,
    PanicInPace: 0.1,
    PanicInStart: 0.3,
    PanicInUpdate: 0.1,
    PanicInWaker: 0.3,
}

thread_local! {
    static CHANCES: RefCell<BTreeMap<Misuse, f64>> = RefCell::default();
    static COMMITTED: RefCell<BTreeSet<Misuse>> = RefCell::default();
    static LAST_PANIC: RefCell<String> = RefCell::default();
}

/// Picks this seed's kinds of misuse. With only some in each seed, no kind hides the others.
pub fn choose(allowed: &BTreeSet<Misuse>) {
    let share = 0.1 + 0.5 * fastrand::f64();
    let chances = Misuse::ALL.map(|misuse| {
        let (is_chosen, chance) = (fastrand::f64() < share, misuse.chance() * fastrand::f64());
        (is_chosen && allowed.contains(&misuse)).then_some((misuse, chance))
    });
    CHANCES.set(chances.into_iter().flatten().collect());
}

/// Ends all misuse on this thread, and returns the kinds that were committed.
pub fn stop() -> BTreeSet<Misuse> {
    CHANCES.take();
    COMMITTED.with_borrow(Clone::clone)
}

impl Misuse {
    /// Whether to commit this misuse now.
    pub fn strikes(self) -> bool {
        let chance = CHANCES.with_borrow(|chances| chances.get(&self).copied());
        let strikes = chance.is_some_and(|chance| fastrand::f64() < chance);
        if strikes {
            COMMITTED.with_borrow_mut(|committed| committed.insert(self));
        }
        strikes
    }

    pub fn was_committed(self) -> bool {
        COMMITTED.with_borrow(|committed| committed.contains(&self))
    }

    /// Panics now and then, but never during a panic, since that would abort the process.
    pub fn may_panic(self) {
        if !thread::panicking() && self.strikes() {
            panic::resume_unwind(Box::new(self));
        }
    }
}

/// A value for user code to capture, whose drop may panic.
pub struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        Misuse::PanicInDrop.may_panic();
    }
}

/// Drops `value`, or forgets it.
pub fn discard<T>(value: T) {
    if Misuse::Forget.strikes() {
        std::mem::forget(value);
    }
}

/// Runs `action`, and goes on if it panics. Returns `None` in that case.
///
/// The library's own panic is a violation, unless it may be refusing a swapped context.
pub fn survive<T>(action: impl FnOnce() -> T) -> Option<T> {
    let result = panic::catch_unwind(AssertUnwindSafe(action));
    if let Err(payload) = &result
        && !payload.is::<Misuse>()
        && !Misuse::SwapContexts.was_committed()
    {
        ledger::violation(LAST_PANIC.take());
    }
    result.ok()
}

/// Keeps the panics that [`survive`] expects off the terminal.
pub fn install_panic_hook() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        let is_seed = (thread::current().name()).is_some_and(|name| name.starts_with("seed "));
        // These are the words of the runtime when it aborts for a panic during a panic.
        let aborts = (info.payload_as_str()).is_some_and(|text| text.starts_with("panic in a "));
        if aborts {
            eprintln!("{}", LAST_PANIC.take());
        }
        if is_seed && !aborts {
            LAST_PANIC.set(info.to_string().replace('\n', " "));
        } else {
            print(info);
        }
    }));
}
