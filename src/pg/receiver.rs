//! Where rows go: tapping them on their way, and sending stored ones.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, CommandDest, DestReceiver, TupleTableSlot, ffi::pg_guard_ffi_boundary};
use pgrx::{check_for_interrupts, pg_guard};

use super::compat::{self, raw};
use super::executor::portal::Portal;
use super::executor::{Executor, Run};
use super::now_us;
use super::position::Position;
use super::tuples::{Row, Tuple};

#[repr(C)]
struct Tap<'a> {
    receiver: DestReceiver,
    next: *mut DestReceiver,
    executor: Executor,
    sending: &'a SendingTime,
    see: &'a mut dyn FnMut(&Row),
    was_cut_short: bool,
}

impl Drop for Tap<'_> {
    fn drop(&mut self) {
        // SAFETY: the descriptor outlives the run.
        unsafe { (*self.executor.0).dest = self.next }
    }
}

/// Times how long a tapped run spends sending rows. It stands still until it is first read, since
/// it costs two clock readings a row.
#[derive(Default)]
pub struct SendingTime(Cell<Option<u64>>);

impl SendingTime {
    /// The microseconds since the last call. The first gives 0.
    pub fn lap(&self) -> u64 {
        self.0.replace(Some(0)).unwrap_or(0)
    }
}

/// Whether the client is sure to be sent each row of the run that is beginning.
pub fn sends_every_row(executor: Executor, portal: Portal) -> bool {
    use pg_sys::CommandDest::{DestRemote, DestRemoteExecute};
    // SAFETY: an executor has a receiver throughout the hook of a run. The other is a look-up.
    unsafe {
        let is_of_simple_query = || {
            pg_sys::GetPortalByName(c"".as_ptr())
                .as_ref()
                .is_some_and(|outer| !outer.visible)
        };
        [DestRemote, DestRemoteExecute].contains(&(*executor.get().dest).mydest)
            || (portal.is_of_execute() && is_of_simple_query())
    }
}

/// Runs the executor and shows `see` each row before the client gets it. False if the client's
/// receiver stopped the run.
pub fn run_tapped(
    executor: Executor,
    run: Run,
    sending: &SendingTime,
    see: &mut dyn FnMut(&Row),
) -> bool {
    #[pg_guard]
    unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, tap: *mut DestReceiver) -> bool {
        // SAFETY: the receiver is the first field of a `Tap`, and every receiver has this method.
        unsafe {
            let tap = &mut *tap.cast::<Tap>();
            (tap.see)(&Row(slot));
            let (next, receive) = (tap.next, (*tap.next).receiveSlot.unwrap_unchecked());
            let timed = tap.sending.0.get().map(|so_far| (so_far, now_us()));
            tap.was_cut_short |= !pg_guard_ffi_boundary(|| receive(slot, next));
            timed.inspect(|(so_far, started)| tap.sending.0.set(Some(so_far + now_us() - started)));
            !tap.was_cut_short
        }
    }
    unsafe extern "C-unwind" fn startup(
        tap: *mut DestReceiver,
        operation: c_int,
        description: pg_sys::TupleDesc,
    ) {
        // SAFETY: as above; an error may jump over this frame, which has nothing to drop.
        unsafe {
            let next = (*tap.cast::<Tap>()).next;
            (*next).rStartup.unwrap_unchecked()(next, operation, description);
        }
    }
    unsafe extern "C-unwind" fn shutdown(tap: *mut DestReceiver) {
        // SAFETY: as for `startup`.
        unsafe {
            let next = (*tap.cast::<Tap>()).next;
            (*next).rShutdown.unwrap_unchecked()(next);
        }
    }
    let next = executor.get().dest;
    // SAFETY: the tap stays on this stack until its `Drop` has unhooked it.
    unsafe {
        let receiver = DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(startup),
            rShutdown: Some(shutdown),
            rDestroy: None,
            mydest: (*next).mydest,
        };
        let mut tap = Tap {
            receiver,
            next,
            executor,
            sending,
            see,
            was_cut_short: false,
        };
        (*executor.0).dest = (&raw mut tap).cast();
        run.call(executor);
        !tap.was_cut_short
    }
}

/// The receiver of a run that is under way.
#[derive(Clone, Copy)]
pub struct Client<'p>(Executor, Option<&'p Cell<Position>>);

impl<'p> Client<'p> {
    /// # Safety
    /// The executor is inside a run, which has started its receiver.
    pub(super) unsafe fn of(executor: Executor) -> Self {
        Client(executor, None)
    }

    /// Has [`Client::send_tuples`] keep `position` up to date.
    #[inline]
    pub fn keeping(self, position: Option<&Cell<Position>>) -> Client<'_> {
        Client(self.0, position)
    }

    /// Hands the rows to the receiver, and returns how many it took.
    pub fn send_tuples<'a>(self, tuples: impl Iterator<Item = Tuple<'a>>) -> u64 {
        let dest = self.0.get().dest;
        // SAFETY: every receiver has this method, and takes a slot of the result's description.
        self.each(tuples, |slot| unsafe {
            pg_guard_ffi_boundary(|| (*dest).receiveSlot.unwrap_unchecked()(slot, dest))
        })
    }

    fn each<'a>(
        self,
        tuples: impl Iterator<Item = Tuple<'a>>,
        mut take: impl FnMut(*mut TupleTableSlot) -> bool,
    ) -> u64 {
        let mut sent = 0;
        // SAFETY: the tuples were formed for the same columns, are aligned, and are only read.
        unsafe {
            let slot = pg_sys::MakeSingleTupleTableSlot(
                self.0.get().tupDesc,
                &raw const pg_sys::TTSOpsMinimalTuple,
            );
            for tuple in tuples {
                check_for_interrupts!();
                pg_sys::ExecStoreMinimalTuple(tuple.0.as_ptr().cast_mut().cast(), slot, false);
                if !take(slot) {
                    break;
                }
                if let Some(position) = self.1 {
                    position.set(position.get().after(tuple));
                }
                sent += 1;
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        }
        sent
    }

    /// The client's connection, if the rows go straight to it as DataRow messages.
    #[inline]
    pub fn wire(self) -> Option<Wire<'p>> {
        // SAFETY: the active portal is the one being run; its formats are null or one for each column.
        unsafe {
            let (desc, portal) = (self.0.get(), pg_sys::ActivePortal.as_ref()?);
            let is_remote = matches!(
                (*desc.dest).mydest,
                CommandDest::DestRemote | CommandDest::DestRemoteExecute
            );
            // Another extension's receiver may claim to be remote, and has to see each row.
            let is_plain = is_remote
                && (*desc.dest).receiveSlot.map(|receive| receive as usize)
                    == Some(*PLAIN_RECEIVER);
            (is_plain && portal.queryDesc == self.0.0).then_some(Wire {
                client: self,
                formats: portal.formats,
                columns: (*desc.tupDesc).natts as usize,
            })
        }
    }
}

/// The address of `printtup`, which is not exported.
static PLAIN_RECEIVER: once_cell::sync::Lazy<usize> = once_cell::sync::Lazy::new(|| {
    // SAFETY: makes a receiver only to look at it.
    unsafe {
        (*pg_sys::CreateDestReceiver(CommandDest::DestRemote))
            .receiveSlot
            .map_or(0, |receive| receive as usize)
    }
});

pub struct Wire<'p> {
    client: Client<'p>,
    formats: *const i16,
    columns: usize,
}

impl Wire<'_> {
    fn format(&self, column: usize) -> i16 {
        if self.formats.is_null() {
            0
        } else {
            // SAFETY: `Client::wire`'s finding.
            unsafe { *self.formats.add(column) }
        }
    }

    /// What decides how a row is encoded, beyond the settings in the key: the client's encoding
    /// and each column's format.
    #[inline]
    pub fn form(&self) -> impl Iterator<Item = u8> {
        // SAFETY: reads a setting.
        let encoding = unsafe { raw::pg_get_client_encoding() } as u8;
        std::iter::once(encoding)
            .chain((0..self.columns).map(|column| self.format(column).clamp(-1, 2) as u8))
    }

    /// Whether every format is one that the protocol has; the ordinary path reports the others.
    pub fn is_valid(&self) -> bool {
        (0..self.columns).all(|column| matches!(self.format(column), 0 | 1))
    }

    /// Sends the bodies of DataRow messages.
    #[inline]
    pub fn send<'a>(&self, rows: impl Iterator<Item = &'a [u8]>) {
        let mut rows = rows.peekable();
        while rows.peek().is_some() {
            check_for_interrupts!();
            // SAFETY: the closure owns nothing that an error would have to drop.
            unsafe {
                pg_guard_ffi_boundary(|| {
                    for row in rows.by_ref().take(256) {
                        ((*raw::PqCommMethods).put_message)(
                            b'D' as c_char,
                            row.as_ptr().cast(),
                            row.len(),
                        );
                    }
                });
            }
        }
    }

    /// Encodes and sends the rows exactly as PostgreSQL's receiver does, and shows `see` each message.
    pub fn encode<'a>(
        &self,
        tuples: impl Iterator<Item = Tuple<'a>>,
        mut see: impl FnMut(&[u8]),
    ) -> u64 {
        // SAFETY: each column is printed by its own type's function, in memory that is reset for each row.
        unsafe {
            let state = self.client.0.get().estate;
            let mut outputs = Vec::new();
            let mut buffer = pg_sys::StringInfoData::default();
            pg_sys::initStringInfo(&mut buffer);
            let row_memory = (*pg_sys::CreateExprContext(state)).ecxt_per_tuple_memory;
            self.client.each(tuples, |slot| {
                if outputs.is_empty() {
                    outputs.extend((0..self.columns).map(|column| self.output_function(column)));
                }
                if self.columns > 0 {
                    pg_sys::slot_getsomeattrs_int(slot, self.columns as c_int);
                }
                let outer = pg_sys::MemoryContextSwitchTo(row_memory);
                pg_sys::resetStringInfo(&mut buffer);
                append(&mut buffer, &(self.columns as u16).to_be_bytes());
                for (column, output) in outputs.iter_mut().enumerate() {
                    let value = *(*slot).tts_values.add(column);
                    if *(*slot).tts_isnull.add(column) {
                        append(&mut buffer, &(-1i32).to_be_bytes());
                    } else if self.format(column) == 0 {
                        compat::send_text(
                            &mut buffer,
                            CStr::from_ptr(pg_sys::OutputFunctionCall(output, value)),
                        );
                    } else {
                        let bytes =
                            pgrx::varlena_to_byte_slice(pg_sys::SendFunctionCall(output, value));
                        append(&mut buffer, &(bytes.len() as u32).to_be_bytes());
                        append(&mut buffer, bytes);
                    }
                }
                pg_sys::MemoryContextSwitchTo(outer);
                pg_sys::MemoryContextReset(row_memory);
                let message = std::slice::from_raw_parts(buffer.data.cast(), buffer.len as usize);
                self.send(std::iter::once(message));
                see(message);
                true
            })
        }
    }

    fn output_function(&self, column: usize) -> pg_sys::FmgrInfo {
        let (mut function, mut is_varlena, mut info) = Default::default();
        // SAFETY: catalog look-ups for one of the result's columns.
        unsafe {
            let kind = (*compat::column(self.client.0.get().tupDesc, column)).atttypid;
            let look_up = if self.format(column) == 0 {
                pg_sys::getTypeOutputInfo
            } else {
                pg_sys::getTypeBinaryOutputInfo
            };
            look_up(kind, &mut function, &mut is_varlena);
            pg_sys::fmgr_info(function, &mut info);
        }
        info
    }
}

/// # Safety
/// `buffer` is initialised.
unsafe fn append(buffer: pg_sys::StringInfo, bytes: &[u8]) {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::appendBinaryStringInfo(buffer, bytes.as_ptr().cast(), bytes.len() as c_int) }
}
