package page

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestAPanicDoesNotShutOutLaterRequests(t *testing.T) {
	turn := make(turnstile, 1)
	defer func() {
		if p := recover(); p == nil || len(turn) != 0 {
			t.Errorf("after the panic %v, %d requests have the turnstile", p, len(turn))
		}
	}()
	h := document(turn, http.StatusInternalServerError, func(string) (int, error) { panic("a bug") })
	h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
}
