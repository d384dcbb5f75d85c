package runlog_test

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
	"github.com/durable/durable/store/blob/s3store"
)

func TestDirectoryBucketIsRefusedBeforeAnyRequest(t *testing.T) {
	svc := newS3(t)
	assert.Empty(t, svc.count(func() {
		for _, path := range []string{"jobs--usw2-az1--x-s3", "jobs--usw2-az1--x-s3/prefix", "point--usw2-az1--xa-s3"} {
			url := s3URL(t, svc, path)
			_, err := blob.Open(t.Context(), url)
			assert.ErrorContains(t, err, "is a directory bucket", path)
			_, err = s3store.Open(t.Context(), url)
			assert.ErrorContains(t, err, "use a general purpose bucket", path)
			_, err = blob.New(t.Context(), bucketAt(t, url))
			assert.ErrorContains(t, err, "is a directory bucket", path)
		}
	}))
	open(t, s3URL(t, svc, bucketName+"/prefix--x-s3"))
}

func TestListingOutOfOrderIsAnError(t *testing.T) {
	svc := newS3(t)
	s := svc.open(t)
	for _, id := range []string{"a", "b"} {
		release(t, s, own(t, s, id))
	}
	object := regexp.MustCompile(`(?s)<Contents>.*?</Contents>`)
	svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if kind(r) != "list" {
			pass.ServeHTTP(w, r)
			return
		}
		sorted := httptest.NewRecorder()
		pass.ServeHTTP(sorted, r)
		objects := object.FindAll(sorted.Body.Bytes(), -1)
		slices.Reverse(objects)
		_, _ = w.Write(object.ReplaceAllFunc(sorted.Body.Bytes(), func([]byte) (next []byte) {
			next, objects = objects[0], objects[1:]
			return next
		}))
	})
	_, err := s.Runs(t.Context(), store.RunsRequest{Limit: 10})
	require.ErrorContains(t, err, "lists objects in no order")
}
