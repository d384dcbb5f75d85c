package notify_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/durable/durable/notify"
)

func TestDiscordIsAddressedInAVersionWhoseWaitsAreSeconds(t *testing.T) {
	for given, want := range map[string]string{
		"/api/webhooks/1/token\n":                      "/api/v10/webhooks/1/token?wait=true",
		"/api/v6/webhooks/1/token":                     "/api/v10/webhooks/1/token?wait=true",
		"/api/v11/webhooks/1/token":                    "/api/v11/webhooks/1/token?wait=true",
		"/api/webhooks/1/token?thread_id=7&wait=false": "/api/v10/webhooks/1/token?thread_id=7&wait=true",
		"/my/own%2Fproxy":                              "/my/own%2Fproxy?wait=true",
	} {
		s := serve(t, nil)
		fail(t, notify.Discord(s.URL+given, patient), "r", "no")
		assert.Equal(t, "POST "+want, s.only(t).Line)
	}
}
