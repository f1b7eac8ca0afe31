//! Hints to the compiler.

/// `None`, to leave a short path with `?`, unless the `condition` holds as it nearly always does.
/// Each use is one branch, where conditions joined by `&&` may be worked out first and tested together.
#[inline(always)]
pub(crate) fn expect(condition: bool) -> Option<()> {
    if !condition {
        core::hint::cold_path();
        return None;
    }
    Some(())
}
