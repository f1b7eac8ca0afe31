//! The cost of async against callbacks, and of an idle endpoint.
//!
//! - `async_rate [rate]`: 32-byte echoes with 64 in flight, between two pinned threads.
//! - `async_rate idle`: the CPU time of a sleeping server and its client, with a session open.
//! - `async_rate count STYLE CALLS`: that many calls on one thread over `shm`, for callgrind.
//!   Besides the styles that `rate` compares, there are `wait` for `Rpc::call_and_wait`, `blocking`
//!   for `Handle::call` from a second thread and, with that feature, `tokio`.

use std::cell::Cell;
use std::error::Error;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use erpc::task::Session;
use erpc::{Config, Context, MsgBuf, Nexus, Rpc, SessionId, TransportChoice};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const ECHO: u8 = 1;
const ASYNC_ECHO: u8 = 2;
const WINDOW: usize = 64;
const ROUNDS: usize = 21;
const ROUND: Duration = Duration::from_millis(40);
const STYLES: [&str; 3] = ["callback", "async-call", "async-both"];

fn main() -> Result<()> {
    let args: Vec<_> = env::args().skip(1).filter(|a| a != "--bench").collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["rate"] => ["udp", "shm"]
            .into_iter()
            .try_for_each(|t| pair(t, compare)),
        ["idle"] => ["udp", "shm"].into_iter().try_for_each(|t| pair(t, idle)),
        ["count", style, calls] => count(style, calls.parse()?),
        _ => Err("usage: async_rate [rate | idle | count STYLE CALLS]".into()),
    }
}

fn count(style: &str, calls: u64) -> Result<()> {
    let nexus = Nexus::bind("127.0.0.1:0")?;
    let mut rpc = endpoint(&nexus, "shm", None)?;
    let session = rpc.connect(nexus.local_addr(), 0)?;
    rpc.call_and_wait(session, ECHO, "open")?;
    match style {
        "wait" => {
            (0..calls).try_for_each(|_| rpc.call_and_wait(session, ECHO, [7; 32]).map(drop))?
        }
        "blocking" => {
            let handle = rpc.handle();
            let call = move |_| handle.call(session, ECHO, [7; 32]).map(drop);
            let caller = thread::spawn(move || (0..calls).try_for_each(call));
            while !caller.is_finished() {
                // Callgrind runs one thread at a time, so spinning would swamp the count.
                if !rpc.poll() {
                    thread::yield_now();
                }
            }
            caller.join().expect("the caller does not panic")?;
        }
        #[cfg(feature = "tokio")]
        "tokio" => {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(tokio_calls(&mut rpc, nexus.local_addr(), calls))?;
        }
        _ if STYLES.contains(&style) => _ = run(&mut rpc, session, style, calls),
        _ => return Err(format!("there is no style `{style}`").into()),
    }
    Ok(())
}

/// Makes about `calls` checked calls from spawned tasks, while this task drives the endpoint.
#[cfg(feature = "tokio")]
async fn tokio_calls(rpc: &mut Rpc, server: std::net::SocketAddr, calls: u64) -> Result<()> {
    use erpc::tokio::{Client, drive};

    async fn lane(client: Client, calls: u64) -> Result<()> {
        let (mut buffer, mut bytes) = (MsgBuf::zeroed(32)?, [7; 32]);
        for call in 0..calls {
            bytes[..8].copy_from_slice(&call.to_le_bytes());
            buffer.copy_from_slice(&bytes);
            buffer = client.call(ECHO, buffer).await?;
            assert!(buffer[..] == bytes);
        }
        Ok(())
    }
    let (handle, calls) = (rpc.handle(), calls / WINDOW as u64);
    let mut work = std::pin::pin!(async {
        let client = Client::connect(&handle, server, 0).await?;
        for lane in [(); WINDOW].map(|()| tokio::spawn(lane(client.clone(), calls))) {
            lane.await??;
        }
        Ok(())
    });
    let mut driver = std::pin::pin!(drive(rpc));
    std::future::poll_fn(|cx| {
        let _pending = driver.as_mut().poll(cx)?;
        work.as_mut().poll(cx)
    })
    .await
}

fn endpoint(nexus: &Nexus, transport: &str, core: Option<usize>) -> Result<Rpc> {
    core.map(erpc::pin_to_core).transpose()?;
    let mut config = Config::default();
    (config.slots, config.credits) = (WINDOW, WINDOW);
    let transport = transport.parse::<TransportChoice>()?.open()?;
    let builder = Rpc::builder(nexus, 0).config(config).transport(transport);
    let mut rpc = builder.build()?;
    rpc.register(ECHO, |request, reply| reply.send(&request))?;
    rpc.register_async(ASYNC_ECHO, async |request, _| Ok(request))?;
    Ok(rpc)
}

/// Runs `client` against a server, each on a thread and a core of its own.
fn pair(transport: &str, client: fn(&mut Rpc, SessionId) -> Result<()>) -> Result<()> {
    let [first, .., last] = erpc::allowed_cores()?[..] else {
        return Err("this needs two cores".into());
    };
    let (near, far) = (Nexus::bind("127.0.0.1:0")?, Nexus::bind("127.0.0.1:0")?);
    let stop = AtomicBool::new(false);
    let (ready, is_ready) = std::sync::mpsc::channel();
    thread::scope(|scope| {
        let server = scope.spawn(|| -> Result<()> {
            let ready = ready;
            let mut rpc = endpoint(&far, transport, Some(first))?;
            ready.send(())?;
            rpc.run_until(|_| stop.load(Ordering::Relaxed));
            Ok(())
        });
        let _ = is_ready.recv();
        let client = scope.spawn(|| {
            let mut rpc = endpoint(&near, transport, Some(last))?;
            let session = rpc.connect(far.local_addr(), 0)?;
            rpc.call_and_wait(session, ECHO, "open")?;
            client(&mut rpc, session)
        });
        let outcome = client.join();
        stop.store(true, Ordering::Relaxed);
        server.join().expect("the server does not panic")?;
        outcome.expect("every call succeeds")
    })
}

fn compare(rpc: &mut Rpc, session: SessionId) -> Result<()> {
    let calls = (run(rpc, session, STYLES[0], 200_000) * ROUND.as_secs_f64()) as u64;
    let round = |_| STYLES.map(|style| run(rpc, session, style, calls));
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    for (index, style) in STYLES.iter().enumerate() {
        let [_, rate, _] = quartiles(rounds.iter().map(|round| round[index] / 1e6));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[index] / round[0]));
        let transport = rpc.transport().properties().name;
        println!(
            "{transport} {style:10} {rate:6.2} M/s, {ratio:.2} of callbacks (quartiles {low:.2} to {high:.2})"
        );
    }
    Ok(())
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

fn idle(rpc: &mut Rpc, session: SessionId) -> Result<()> {
    let cpu_nanos = || -> Result<u64> {
        let threads = fs::read_dir("/proc/self/task")?;
        threads.into_iter().try_fold(0, |sum, thread| {
            let stat = fs::read_to_string(thread?.path().join("schedstat"))?;
            Ok(sum + stat.split(' ').next().unwrap_or("").parse::<u64>()?)
        })
    };
    rpc.run_for(Duration::from_millis(100));
    let (before, start) = (cpu_nanos()?, Instant::now());
    rpc.run_for(Duration::from_secs(2));
    let share = (cpu_nanos()? - before) as f64 / start.elapsed().as_nanos() as f64;
    rpc.call_and_wait(session, ECHO, "still open")?;
    let transport = rpc.transport().properties().name;
    println!("{transport} idle: {:.2}% of a core", 100.0 * share);
    Ok(())
}

/// How many calls have yet to start, and how many of the window's lanes have yet to end.
struct Work {
    calls: Cell<u64>,
    lanes: Cell<usize>,
}

impl Work {
    /// The next request's bytes, which differ from every other's.
    #[inline]
    fn next(&self) -> Option<[u8; 32]> {
        let Some(left) = self.calls.get().checked_sub(1) else {
            self.lanes.update(|lanes| lanes - 1);
            return None;
        };
        self.calls.set(left);
        let mut bytes = [7; 32];
        bytes[..8].copy_from_slice(&left.to_le_bytes());
        Some(bytes)
    }
}

/// Makes `calls` checked calls, and returns their rate.
fn run(rpc: &mut Rpc, session: SessionId, style: &str, calls: u64) -> f64 {
    let work = Rc::new(Work {
        calls: Cell::new(calls),
        lanes: Cell::new(WINDOW),
    });
    let (executor, start) = (rpc.executor(), Instant::now());
    for _ in 0..WINDOW {
        let (buffer, work) = (rpc.alloc(32).expect("there is memory"), work.clone());
        let request_type = match style {
            "callback" => {
                callback_lane(rpc, session, buffer, work);
                continue;
            }
            "async-call" => ECHO,
            _ => ASYNC_ECHO,
        };
        executor.spawn(async_lane(
            executor.session(session),
            request_type,
            buffer,
            work,
        ));
    }
    let give_up = rpc.now() + Duration::from_secs(120);
    rpc.run_until(|cx| work.lanes.get() == 0 || cx.now() > give_up);
    assert_eq!(work.lanes.get(), 0, "every lane ends");
    calls as f64 / start.elapsed().as_secs_f64()
}

fn callback_lane(cx: &mut Context, session: SessionId, mut buffer: MsgBuf, work: Rc<Work>) {
    let Some(bytes) = work.next() else { return };
    buffer.copy_from_slice(&bytes);
    let started = cx.call(session, ECHO, buffer, move |cx, buffer, response| {
        assert!(response.expect("the call succeeds")[..] == bytes);
        callback_lane(cx, session, buffer, work);
    });
    started.expect("the call starts");
}

async fn async_lane(session: Session, request_type: u8, mut buffer: MsgBuf, work: Rc<Work>) {
    while let Some(bytes) = work.next() {
        buffer.copy_from_slice(&bytes);
        let response = session.call(request_type, buffer).await;
        buffer = response.expect("the call succeeds");
        assert!(buffer[..] == bytes);
    }
}
