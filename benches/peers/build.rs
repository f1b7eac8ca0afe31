//! Compiles the UCX echo, if the `ucx` feature asks for it.

fn main() {
    println!("cargo::rerun-if-changed=src/bin/shm/ucx.c");
    println!("cargo::rerun-if-env-changed=LIBUCX_DIR");
    #[cfg(feature = "ucx")]
    {
        let ucx = std::env::var("LIBUCX_DIR")
            .expect("LIBUCX_DIR must name the directory that holds UCX's include/ and lib/");
        cc::Build::new()
            .file("src/bin/shm/ucx.c")
            .flag(format!("-isystem{ucx}/include"))
            .compile("ucx_echo");
        println!("cargo::rustc-link-search={ucx}/lib");
        println!("cargo::rustc-link-lib=ucp");
        println!("cargo::rustc-link-lib=ucs");
        println!("cargo::rustc-link-arg=-Wl,-rpath,{ucx}/lib");
    }
}
