//! Makes a crate of the folder `policies/`. The kernel gets the one that make's `POLICY` names, and the lab all.

#![no_std]

use cleave_mm::policy::Policy;

/// The name of the kernel's policy.
pub const NAME: &str = env!("POLICY");

/// Something to do with each policy. A closure will not serve, since each has a type of its own.
pub trait Visitor {
    fn visit(&mut self, name: &'static str, policy: impl Policy);
}

macro_rules! policies {
    ($($name:literal => $file:ident::$type:ident),* $(,)?) => {
        $(
            // A policy that is half written does not keep the kernel from booting on another.
            #[cfg(any(policy = $name, not(target_os = "none")))]
            pub mod $file;

            #[cfg(any(policy = $name, not(target_os = "none")))]
            const _: () = assert!(
                size_of::<$file::$type>() <= 16 << 10,
                "a policy is copied on the kernel's stack, so it may have 16 KiB at most"
            );

            #[cfg(policy = $name)]
            pub use $file::{$type as Chosen, POLICY as CHOSEN};
        )*

        #[cfg(not(any($(policy = $name),*)))]
        compile_error!(concat!(
            "policies/list.rs has no line for POLICY=", env!("POLICY"), "; it has" $(, " ", $name)*
        ));

        #[cfg(not(target_os = "none"))]
        pub fn for_each(visitor: &mut impl Visitor) {
            $(
                let policy: $file::$type = $file::POLICY;
                visitor.visit($name, policy);
            )*
        }
    };
}

include!(env!("POLICY_LIST"));
