//! Why a DPDK transport could not be opened.

/// Why a DPDK transport could not be opened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DpdkError {
    /// A setting is unknown, malformed, or unfit for the device.
    #[error("DPDK setting `{name}`: {problem}")]
    #[non_exhaustive]
    Setting {
        /// Its name, as [`DpdkConfig::set`](crate::DpdkConfig::set) takes it.
        name: String,
        /// What is wrong with it.
        problem: String,
    },
    /// DPDK's environment abstraction layer (EAL) did not start. It gets one try per process.
    #[error("DPDK did not start: {0}")]
    Eal(String),
    /// The device is missing or busy, or refused a step of its set-up.
    #[error("DPDK device: {0}")]
    Device(String),
}

impl DpdkError {
    pub(crate) fn setting(name: &str, problem: impl ToString) -> Self {
        Self::Setting {
            name: name.into(),
            problem: problem.to_string(),
        }
    }
}
