// Package blob is a durable store in an object store: Amazon S3, Google Cloud
// Storage or a directory. It suits jobs in containers that have no lasting disk.
//
// It has the core contract and [store.Leaser]: Run, loops, sagas, Sleep, listing
// and deletion work. Workers, queues, signals, schedules and TxStep return an
// error that wraps [errors.ErrUnsupported].
//
// An owner holds a run under a lease, 30 seconds unless [Lease] says otherwise.
// After a kill, the next process waits for what is left of it. After Close or an
// interrupted Run it does not wait.
//
// # How ownership works
//
// Each run ID has a log, with one object to a slot. Objects are created if
// absent and never overwritten, so of all who try for a slot, one gets it.
//
//	durable/format              the version of this layout
//	durable/runs/HASH/SLOT      the log of the ID with that SHA-256, newest first
//	durable/index/CURSOR        one empty object a run, newest first
//
// An owner commits, and renews its lease, by filling the next slot. To take over
// is to fill that slot first, with a fence: an empty object. The old owner can
// then never write again, whatever its clock says.
//
// To delete a run is to fill the next slot with a tombstone, and only then to
// remove what is below it. That frees slots which a frozen process may be about
// to fill, and two rules make that harmless. Fences are never removed, and an
// owner's next slot is always free or a fence. And whoever writes without being
// the owner looks afterwards whether its slot is below the newest tombstone,
// where it counts for nothing.
//
// So the service must enforce create-if-absent, which [Open] checks, and its
// listings must include every finished write, as those of S3 and Cloud Storage
// do. Do not let a lifecycle rule expire objects under durable/.
package blob
