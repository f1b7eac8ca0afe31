//! The steady state leaves the heap alone.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use erpc::task::Caller;
use erpc::{Fault, MsgBuf};

use crate::rig::*;
use crate::typed::DOUBLE;

struct Counting;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

// SAFETY: both methods forward to the system's allocator, and the others are built on them.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: our caller has made the same promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` took the block from the system.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn async_calls_handlers_nested_calls_and_timers_allocate_nothing() {
    let mut rig = Rig::new();
    let (backend, executor) = (rig.session.clone(), rig.executor.clone());
    DOUBLE
        .register_async(&mut rig.rpc, async |n, _| Ok(2 * n))
        .unwrap();
    let handler = async move |request: MsgBuf, caller: Caller| {
        executor.sleep(Duration::ZERO).await;
        let doubled = backend
            .call(DOUBLE, &request[0].into())
            .deadline(caller.deadline())
            .await;
        Ok::<_, Fault>([doubled.unwrap() as u8; 32])
    };
    rig.rpc.register_async(OWN, handler).unwrap();

    let calls = Rc::new(Cell::new(0));
    // Fewer than the session's slots, which the nested calls share.
    for lane in 0..3 {
        let (session, executor, calls) = (rig.session.clone(), rig.executor.clone(), calls.clone());
        rig.executor.spawn(async move {
            loop {
                let mut request = executor.alloc(32).unwrap();
                request.fill(lane);
                let response = session.call(OWN, request).timeout(LONG).await.unwrap();
                assert_eq!(response[..], [2 * lane; 32]);
                drop(poll_once(&mut session.call(ECHO, "cancelled")).await);
                calls.update(|calls| calls + 1);
            }
        });
    }
    let mut allocations_in = |more: u64| {
        let (before, end) = (ALLOCATIONS.get(), calls.get() + more);
        run_until(&mut rig.rpc, |_| calls.get() >= end);
        ALLOCATIONS.get() - before
    };
    assert!(allocations_in(500) > 0, "the counter sees the tables grow");
    // A table may reach a new high late, but one allocation for each call would be in every run.
    assert!((0..10).any(|_| allocations_in(1000) == 0));
}

#[cfg(feature = "tokio")]
#[test]
fn tokio_calls_with_a_message_buffer_allocate_nothing() {
    use crate::tokio::{block_on, connect, driving};

    block_on(async {
        let mut rig = Rig::with(|builder| builder.spin(LONG));
        let client = connect(&mut rig).await;
        let mut counts = [0; 5];
        driving(&mut rig.rpc, async {
            let mut buffer = MsgBuf::zeroed(32).unwrap();
            for count in &mut counts {
                let before = ALLOCATIONS.get();
                for _ in 0..100 {
                    buffer = client.call(ECHO, buffer).await.unwrap();
                }
                *count = ALLOCATIONS.get() - before;
            }
        })
        .await;
        assert!(counts[0] > 0 && counts.contains(&0), "{counts:?}");
    });
}
