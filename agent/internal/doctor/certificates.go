package doctor

import (
	"crypto/x509"
	"fmt"
	"time"

	"meshflow/internal/pins"
	"meshflow/internal/textfile"
)

func (e *examination) checkCertificates(now time.Time) {
	if !e.Config.NeedsTLS() {
		return
	}
	for _, path := range []string{e.Config.TLS.Certificate, e.Config.TLS.CA} {
		text, _ := textfile.Read(path, 1<<20) // the next reload reports one that is missing
		for _, certificate := range pins.Certificates(text) {
			e.checkDates(path, certificate, now)
		}
	}
}

func (e *examination) checkDates(path string, c *x509.Certificate, now time.Time) {
	today := now.Format(time.DateOnly)
	switch {
	case now.After(c.NotAfter):
		e.report("certificate", fmt.Sprintf("A certificate in %s expired on %s.", path, c.NotAfter.Format(time.DateOnly)),
			fmt.Sprintf("Replace the file and run `meshflow reload`, unless this router's date, %s, is wrong.", today))
	case now.Before(c.NotBefore):
		e.report("certificate", fmt.Sprintf("A certificate in %s is not valid before %s.", path, c.NotBefore.Format(time.DateOnly)),
			fmt.Sprintf("Set this router's clock, which says %s. A router without a clock should trust by --tls-pin.", today))
	}
}
