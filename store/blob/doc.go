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
// The service must enforce create-if-absent, which [Open] checks, and its listings
// must be in order and include every finished write, as those of S3 and Cloud Storage
// do. S3's directory buckets do not, and are refused. Do not let a lifecycle rule
// expire objects under durable/.
//
// This package links the clients of both clouds. Its packages s3store and gcsstore
// open the same store, and link one each.
package blob
