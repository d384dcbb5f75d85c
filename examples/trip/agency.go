package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// agencyDir stands for a travel agency's service. Each booking is a file in it, and
// so outlives this process.
var agencyDir = "bookings"

const agencyLatency = 400 * time.Millisecond

func (b booking) path() string { return filepath.Join(agencyDir, b.Kind+"-"+b.Reference) }

// agencyBook makes one booking however often it is called.
func agencyBook(_ context.Context, b booking) (struct{}, error) {
	if err := os.MkdirAll(agencyDir, 0o750); err != nil {
		return struct{}{}, err
	}
	err := os.WriteFile(b.path(), nil, 0o600)
	fmt.Println("booking the", b.Kind)
	time.Sleep(agencyLatency)
	return struct{}{}, err
}

// agencyCancel accepts a booking that was never made, or is cancelled already.
func agencyCancel(_ context.Context, b booking) (struct{}, error) {
	err := os.RemoveAll(b.path())
	fmt.Println("cancelling the", b.Kind)
	time.Sleep(agencyLatency)
	return struct{}{}, err
}
