package ratelog

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachRefusalIsCountedAndOneASecondIsLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(slog.New(slog.NewTextHandler(&out, nil)))
		for range 15 {
			log.Refuse("too many")
			time.Sleep(100 * time.Millisecond)
		}
		if log.Refused != 15 || strings.Count(out.String(), "too many") != 2 {
			t.Errorf("%d refusals are logged as:\n%s", log.Refused, &out)
		}
	})
}
