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

// checkAuthentication does not report a stranger that is shut out, unless the router has no neighbour. That is what keys are for.
func (e *examination) checkAuthentication() {
	for _, a := range e.Status.Authentication {
		switch {
		case a.Mode == "sign" && len(a.Unproven) > 0:
			e.report("mesh-key", fmt.Sprintf("On %s, these neighbours do not sign with a key of this router: %v.", a.Interface, a.Unproven),
				"Give them the key before you set mesh-auth to require.")
		case a.Mode == "sign":
			e.report("mesh-key", fmt.Sprintf("On %s, packets are signed, but anyone's are accepted.", a.Interface),
				"Once all routers sign, set mesh-auth to require.")
		case a.Proven == 0 && a.LastFailed.IsValid():
			e.report("mesh-key", fmt.Sprintf("On %s, %v is heard, but does not sign with a key of this router.", a.Interface, a.LastFailed),
				"Compare KEYS in `meshflow status` on both. A router that has missed a change of the key needs the new one.")
		}
	}
	for _, g := range e.Status.Gateways {
		if g.State == "refused" {
			e.report("policy", fmt.Sprintf("The router offers an %s default route, and the mesh's policy does not allow that.", g.Family),
				"Remove it from announce, or name the router among the policy's gateways at the controller.")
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
