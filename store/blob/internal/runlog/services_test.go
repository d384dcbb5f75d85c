package runlog_test

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"cloud.google.com/go/storage"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/fsouza/fake-gcs-server/fakestorage"
	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"
	"gocloud.dev/blob/gcsblob"
	"gocloud.dev/blob/s3blob"
	"google.golang.org/api/option"

	"github.com/durable/durable/store/blob"
)

const bucketName = "jobs"

// service is a fake cloud on loopback, with a real client. The clients have fixed
// endpoints and no credentials, so they look nothing up and call nobody else.
type service struct {
	url    string
	bucket *cdk.Bucket

	mu       sync.Mutex
	hook     hook
	requests map[string]int
}

// hook stands between the client and the fake. It calls pass to let a request through.
type hook func(w http.ResponseWriter, r *http.Request, pass http.Handler)

var clouds = map[string]func(testing.TB) *service{"S3": newS3, "GCS": newGCS}

func eachCloud(t *testing.T, test func(t *testing.T, svc *service)) {
	t.Helper()
	for name, start := range clouds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

func newS3(t testing.TB) *service {
	backend := s3mem.New()
	require.NoError(t, backend.CreateBucket(bucketName))
	svc, server := listen(t, gofakes3.New(backend).Server())
	client := s3.New(s3.Options{
		BaseEndpoint: &svc.url, UsePathStyle: true, Region: "local", HTTPClient: server.Client(),
		Credentials: aws.AnonymousCredentials{},
		Retryer:     aws.NopRetryer{}, // The store's own retries are the ones under test.
	})
	var err error
	svc.bucket, err = s3blob.OpenBucket(t.Context(), client, bucketName, nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, svc.bucket.Close()) })
	return svc
}

func newGCS(t testing.TB) *service {
	fake, err := fakestorage.NewServerWithOptions(fakestorage.Options{NoListener: true, PublicHost: "127.0.0.1"})
	require.NoError(t, err)
	fake.CreateBucketWithOpts(fakestorage.CreateBucketOpts{Name: bucketName})
	svc, server := listen(t, fake.HTTPHandler())
	client, err := storage.NewClient(t.Context(),
		option.WithEndpoint(svc.url+"/storage/v1/"), option.WithHTTPClient(server.Client()), option.WithoutAuthentication())
	require.NoError(t, err)
	svc.bucket, err = gcsblob.OpenBucket(t.Context(), nil, bucketName, &gcsblob.Options{Client: client})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, svc.bucket.Close()) })
	return svc
}

func listen(t testing.TB, fake http.Handler) (*service, *httptest.Server) {
	svc := &service{requests: map[string]int{}}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		svc.mu.Lock()
		svc.requests[kind(r)]++
		hook := svc.hook
		svc.mu.Unlock()
		if hook == nil {
			fake.ServeHTTP(w, r)
		} else {
			hook(w, r, fake)
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	server.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = 64
	t.Cleanup(server.Close)
	svc.url = server.URL
	return svc, server
}

// kind names a request of either protocol.
func kind(r *http.Request) string {
	switch {
	case r.Method == http.MethodPut || r.Method == http.MethodPost:
		return "write"
	case r.Method == http.MethodDelete:
		return "delete"
	case r.URL.Query().Has("prefix"):
		return "list"
	default:
		return "read"
	}
}

func (svc *service) intercept(h hook) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.hook = h
}

// count returns the requests that arrive while fn runs.
func (svc *service) count(fn func()) map[string]int {
	counts := map[string]int{}
	svc.mu.Lock()
	svc.requests = counts
	svc.mu.Unlock()
	fn()
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.requests = map[string]int{}
	return counts
}

func (svc *service) open(t testing.TB, opts ...blob.Option) *blob.Store {
	t.Helper()
	s, err := blob.New(t.Context(), svc.bucket, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func fileURL(dir string) string {
	return (&url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(dir), "/")}).String()
}
