package store

import "context"

// Compactor is a store that keeps the space of what is deleted until it is asked to give it up.
type Compactor interface {
	// Compact gives unused space back to the disk while the store is in use, and returns how
	// many bytes that was. If it fails or is interrupted, the data is as it was.
	Compact(ctx context.Context, req CompactRequest) (freed int64, err error)
}

// CompactRequest is the argument of [Compactor.Compact].
type CompactRequest struct{}
