//! Makes a doctest of every Rust snippet in the README and the manual.

macro_rules! pages {
    ($($(#[$condition:meta])? $name:ident: $path:literal,)*) => {
        $($(#[$condition])? #[doc = include_str!($path)] mod $name {})*
    };
}

pages! {
    readme: "../README.md",
    applications: "../docs/applications.md",
    architecture: "../docs/architecture.md",
    #[cfg(all(feature = "tokio", feature = "postcard"))]
    r#async: "../docs/async.md",
    congestion: "../docs/congestion.md",
    from_cxx: "../docs/from-cxx.md",
    guide: "../docs/guide.md",
    #[cfg(feature = "mlx5")]
    mlx5: "../docs/mlx5.md",
    observability: "../docs/observability.md",
    overload: "../docs/overload.md",
    performance: "../docs/performance.md",
    porting: "../docs/porting.md",
    testing: "../docs/testing.md",
    #[cfg(all(feature = "dpdk", feature = "verbs"))]
    transports: "../docs/transports.md",
    wire_protocol: "../docs/wire-protocol.md",
}
