//! What every medium offers: a container is written once from start to end, and read by offset.

use minicbor::{Decode, Encode};

use crate::Result;
use crate::container::Span;

/// Where a container lies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Placement {
    /// On a disk volume.
    #[n(0)]
    Dasd {
        /// The volume's serial.
        #[n(0)]
        volser: String,
    },
    /// On tape.
    #[n(1)]
    Tape {
        /// Its stretch of each tape, in order.
        #[n(0)]
        segments: Vec<crate::tape::Segment>,
    },
    /// In a cloud.
    #[n(2)]
    Cloud {
        /// The cloud's name.
        #[n(0)]
        name: String,
    },
}

/// A container that is being written. Dropping it abandons the container.
pub trait Sink: Send {
    /// # Errors
    /// If the medium is full or fails; the container is then lost.
    fn write(&mut self, bytes: &[u8]) -> Result<()>;

    /// The parity that its container is to get.
    fn parity(&self) -> Option<&crate::parity::Plan> {
        None
    }

    /// Ends the container, and frees the medium for the next.
    ///
    /// # Errors
    /// As for [`Sink::write`].
    fn close(self: Box<Self>) -> Result<Box<dyn Unsynced>>;
}

/// A whole container that a power cut could still lose.
pub trait Unsynced: Send {
    /// # Errors
    /// If the container cannot be made durable; it must then not be relied on.
    fn sync(self: Box<Self>) -> Result<Placement>;
}

/// A container that is being read.
pub trait Source: Send {
    /// Fills `buffer`.
    ///
    /// # Errors
    /// If the medium fails, or the container is shorter.
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Says which spans will be read, in ascending order, for a medium on which requests are dear.
    fn will_read(&mut self, _spans: &[Span]) {}

    /// Turns to another copy of the same bytes after a fault in the frame at an offset, and returns
    /// whether there is one that has not been tried there.
    fn fall_back(&mut self, _offset: u64, _fault: &crate::Error) -> bool {
        false
    }

    /// The faults that it has got round since the last call.
    fn take_notes(&mut self) -> Vec<String> {
        Vec::new()
    }

    /// Names the container and its medium, for messages.
    fn describe(&self) -> String;
}
