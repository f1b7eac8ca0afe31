//! Macros that declare each setting of a transport in one place.

/// Declares a struct of settings, with `new`, `Default`, and a list of its `KEYS`.
///
/// Each line `key(Argument): Field = default;` makes a field, a builder method, and a key that
/// the private `assign` reads from text. The fields in the struct's braces get none of those:
/// the caller writes their methods and reads their text, and names their keys in `other_keys`.
#[doc(hidden)]
#[macro_export]
macro_rules! __transport_settings {
    (
        $(#[$attribute:meta])*
        pub struct $config:ident { $($field:ident: $type:ty = $initial:expr,)* }
        other_keys = [$($other:literal),*];
        $($(#[$doc:meta])* $key:ident($argument:ty): $stored:ty = $default:expr;)*
    ) => {
        $(#[$attribute])*
        pub struct $config {
            $(pub(crate) $field: $type,)*
            $(pub(crate) $key: $stored,)*
        }

        impl Default for $config {
            fn default() -> Self {
                Self::new()
            }
        }

        impl $config {
            pub(crate) const KEYS: &[&str] = &[$($other,)* $(stringify!($key)),*];

            /// The default settings.
            pub const fn new() -> Self {
                Self { $($field: $initial,)* $($key: $default,)* }
            }

            $(
                $(#[$doc])*
                pub fn $key(mut self, $key: $argument) -> Self {
                    self.$key = $key.into();
                    self
                }
            )*

            fn assign(&mut self, key: &str, text: &str)
                -> Result<(), $crate::transport::setting::Problem>
            {
                use $crate::transport::setting;
                match setting::key(key).as_str() {
                    $(stringify!($key) => self.$key = setting::parse::<$argument>(text)?.into(),)*
                    _ => return Err(setting::Problem::Unknown(Self::KEYS)),
                }
                Ok(())
            }
        }
    };
}

/// Gives each variant of an enum the word by which a setting names it, and by which it displays.
#[doc(hidden)]
#[macro_export]
macro_rules! __transport_words {
    ($type:ty, $rule:literal, { $($word:literal => $variant:ident),* }) => {
        impl $crate::transport::setting::Value for $type {
            const RULE: &'static str = $rule;

            fn from_text(text: &str) -> Option<Self> {
                match text {
                    $($word => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        impl core::fmt::Display for $type {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }
    };
}

pub use {__transport_settings as settings, __transport_words as words};
