;;; Cycles: an evaluator whose recursive closures point at the environments that hold them.
(import (scheme base) (scheme write) (scheme process-context) (scheme cxr))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define (evaluate e env)
  (cond ((symbol? e) (cdr (assq e env)))
        ((not (pair? e)) e)
        (else (case (car e)
                ((if) (evaluate (if (evaluate (cadr e) env) (caddr e) (cadddr e)) env))
                ((lambda) (lambda arguments (evaluate (caddr e) (append (map cons (cadr e) arguments) env))))
                ((letrec) (let ((env (cons (cons (cadr e) #f) env)))
                            (set-cdr! (car env) (evaluate (caddr e) env))
                            (evaluate (cadddr e) env)))
                (else (apply (evaluate (car e) env) (map (lambda (e) (evaluate e env)) (cdr e))))))))

(define globals `((+ . ,+) (- . ,-) (< . ,<)))

(define program
  '(letrec outer (lambda (n)
                   (if (< n 1)
                       0
                       (letrec inner (lambda (k) (if (< k 1) n (+ 1 (inner (- k 1)))))
                         (+ (inner 3) (outer (- n 1))))))
     (outer 50)))

(do ((round 0 (+ round 1)) (sum 0 (+ sum (evaluate program globals))))
    ((= round (* 8 scale)) (write sum) (newline)))
