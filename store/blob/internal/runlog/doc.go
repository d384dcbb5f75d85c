// Package runlog is the object store itself. It links no cloud's client: each package
// that opens it brings a [Cloud] for every service that it supports.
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
// So the service must enforce create-if-absent, and its listings must be in order
// and include every finished write.
package runlog
