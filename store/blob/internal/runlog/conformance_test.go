package runlog_test

import (
	"testing"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
	"github.com/durable/durable/store/storetest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	for name, start := range clouds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, func(t *testing.T) storetest.Opener {
				svc := start(t)
				return func() (store.Store, error) { return blob.New(t.Context(), svc.bucket) }
			})
		})
	}
	t.Run("Directory", func(t *testing.T) {
		t.Parallel()
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			url := fileURL(t.TempDir())
			return func() (store.Store, error) { return blob.Open(t.Context(), url) }
		})
	})
}
