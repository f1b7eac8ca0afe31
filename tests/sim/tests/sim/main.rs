//! The simulator's own promises, and those of congestion control.

mod clean_paths;
mod fairness;
mod incast;
mod timely;
mod world;

const fn millis(millis: u64) -> std::time::Duration {
    std::time::Duration::from_millis(millis)
}
