//! An endpoint's handlers, and the check that follows whenever user code has had its context.

use alloc::boxed::Box;
use alloc::sync::Arc;

use crate::context::Context;
use crate::memory::Message;
use crate::reply::Reply;
use crate::server::Mailbox;
use crate::wire::fault::Fault;

type Handler = Box<dyn FnMut(Message<'_>, Reply<'_>)>;

pub(crate) struct Handlers {
    /// Tells the context that they serve from any other.
    owner: Arc<Mailbox>,
    by_type: [Handler; 256],
}

impl Handlers {
    /// Handlers that refuse every request.
    pub(super) fn new(cx: &Context) -> Self {
        let refuse = |_| -> Handler { Box::new(|_, reply| reply.refuse(Fault::UnknownType)) };
        Self {
            owner: cx.server.mailbox().clone(),
            by_type: core::array::from_fn(refuse),
        }
    }

    pub(crate) fn set(&mut self, request_type: u8, handler: Handler) {
        self.by_type[usize::from(request_type)] = handler;
    }

    /// A [`check`](Self::check) must follow.
    #[inline(always)]
    pub(super) fn call(&mut self, request_type: u8, request: Message<'_>, reply: Reply<'_>) {
        self.by_type[usize::from(request_type)](request, reply);
    }

    #[inline(always)]
    pub(super) fn serve(&self, cx: &Context) -> bool {
        Arc::ptr_eq(&self.owner, cx.server.mailbox())
    }

    /// Safe code can swap the contexts of two endpoints whenever it is lent one. A transport must
    /// not be given another's routes and keys, nor a context another's packets. So this follows all
    /// user code that is lent the context.
    #[inline(always)]
    pub(super) fn check(&self, cx: &Context) {
        assert!(self.serve(cx), "an endpoint's context was replaced");
    }
}
