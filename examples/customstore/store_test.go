package main

import (
	"testing"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/storetest"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(*testing.T) storetest.Opener {
		mem := new(Memory)
		return func() (store.Store, error) { return mem.Open(), nil }
	})
}
