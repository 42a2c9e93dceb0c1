//! Rewrites a SELECT so that the column merged by `JOIN … USING (k)` is an explicit expression. After
//! `a FULL JOIN b USING (k)`, a *bare* `k`, one with no table before it, becomes `coalesce(a.k, b.k)`.
//!
//! DataFusion uses one table's `k` as the merged column, which is null where only the other table has a row. A bare
//! name gets the left table's `k`, and `*` gets that of the table whose name sorts first. In a WHERE, DataFusion finds
//! the name ambiguous.
//!
//! This runs before planning, so the tables' columns are not known. In `a JOIN b ON … FULL JOIN c USING (k)` we cannot
//! tell whether `a` or `b` has `k`. A query whose result depends on that is refused.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, ExceptSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderByKind, SelectItem,
    SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

use super::call;
use crate::PlanError;

const UNRESOLVED_COLUMN: PlanError = PlanError::Unsupported {
    what: "`*` or a bare name over this outer join by the names of its columns",
    instead: "put each column's table before it, and merge the keys with `coalesce`",
};

/// The tables and merged columns of one SELECT's FROM clause.
#[derive(Default)]
struct JoinScope {
    /// The name of each table in the FROM, if it has one.
    tables: Vec<Option<Ident>>,
    columns: Vec<MergedColumn>,
    /// The merged columns that we cannot spell out. `None` stands for all, after a NATURAL join.
    unresolved: Vec<Option<Ident>>,
    /// Whether DataFusion's own expansion of `*` would be wrong.
    breaks_native_wildcard: bool,
    /// Whether the expansion by [`JoinScope::wildcard`] would be wrong.
    breaks_expanded_wildcard: bool,
}

struct MergedColumn {
    name: Ident,
    /// The tables that are known to have the column.
    tables: Vec<Ident>,
    /// The tables that supply the merged value, which is the first non-null among their values.
    sources: Vec<Ident>,
    /// False if some further table has the column too, and we cannot tell which.
    is_complete: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

/// Spells out the merged columns in `select` and its ORDER BY.
pub(super) fn merge(select: &mut ast::Select, order_by: Option<&mut ast::OrderBy>) -> Result<(), PlanError> {
    let mut scope = JoinScope::default();
    for from in &mut select.from {
        scope.add(from)?;
    }
    let mut items = Vec::new();
    for item in std::mem::take(&mut select.projection) {
        match item {
            SelectItem::Wildcard(options) => items.extend(scope.wildcard(options)?),
            other => items.push(other),
        }
    }
    let mut aliases = Vec::new();
    for item in &mut items {
        if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
            && scope.find(name).is_some_and(MergedColumn::is_computed)
        {
            *item = SelectItem::ExprWithAlias { expr: Expr::Identifier(name.clone()), alias: name.clone() };
        }
        if let SelectItem::ExprWithAlias { alias, .. } = item {
            aliases.push(alias.clone());
        }
    }
    select.projection = items;
    if scope.columns.is_empty() && scope.unresolved.is_empty() {
        return Ok(());
    }
    scope.spell_out(select)?;
    // In ORDER BY, a result's name takes precedence over a column's.
    let Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), .. }) = order_by else { return Ok(()) };
    let is_result =
        |key: &Expr| matches!(key, Expr::Identifier(name) if aliases.iter().any(|alias| is_same_name(alias, name)));
    for key in keys {
        if !is_result(&key.expr) {
            scope.spell_out(key)?;
        }
    }
    Ok(())
}

impl JoinScope {
    fn add(&mut self, from: &mut TableWithJoins) -> Result<(), PlanError> {
        // Drop brackets around the leftmost join, since joins go from left to right anyway.
        while let TableFactor::NestedJoin { table_with_joins: first, alias: None } = &mut from.relation {
            let TableWithJoins { relation, joins } = TableWithJoins::clone(first);
            from.relation = relation;
            from.joins.splice(0..0, joins);
        }
        let first = self.tables.len();
        self.add_table(&mut from.relation);
        for join in &mut from.joins {
            let left = self.tables[first..].to_vec();
            self.add_table(&mut join.relation);
            if let Some((kind, constraint)) = kind_and_constraint(&mut join.join_operator) {
                self.add_join(&left, table_name(&join.relation), kind, constraint)?;
            }
        }
        Ok(())
    }

    fn add_table(&mut self, table: &mut TableFactor) {
        self.tables.push(table_name(table));
        let TableFactor::NestedJoin { table_with_joins: nested, .. } = table else { return };
        self.add_table(&mut nested.relation);
        for join in &mut nested.joins {
            self.add_table(&mut join.relation);
            if let Some((kind, constraint)) = kind_and_constraint(&mut join.join_operator) {
                self.leave_to_datafusion(kind, constraint, true);
            }
        }
    }

    /// Leaves a join to DataFusion, and records which wildcards and bare names that makes unreliable.
    /// `does_right_sort_first` says that the right table's name may sort before a left one's, so that DataFusion's `*`
    /// would take the merged column from the right.
    fn leave_to_datafusion(&mut self, kind: JoinKind, constraint: &JoinConstraint, does_right_sort_first: bool) {
        let names = match constraint {
            JoinConstraint::Natural => vec![None],
            JoinConstraint::Using(names) => names.iter().map(|name| name.0.last()?.as_ident().cloned()).collect(),
            _ => return,
        };
        let keeps_right = matches!(kind, JoinKind::Right | JoinKind::Full);
        self.breaks_expanded_wildcard = true;
        self.breaks_native_wildcard |= keeps_right || (kind == JoinKind::Left && does_right_sort_first);
        if keeps_right {
            self.unresolved.extend(names);
        }
    }

    fn add_join(
        &mut self,
        left: &[Option<Ident>],
        right: Option<Ident>,
        kind: JoinKind,
        constraint: &mut JoinConstraint,
    ) -> Result<(), PlanError> {
        let sort_key = |table: &Option<Ident>| table.as_ref().map(case_folded);
        let does_right_sort_first = left.iter().any(|table| sort_key(&right) < sort_key(table));
        let (JoinConstraint::Using(names), Some(right)) = (&*constraint, right) else {
            self.leave_to_datafusion(kind, constraint, does_right_sort_first);
            return Ok(());
        };
        let names: Vec<_> = names.iter().filter_map(|name| name.0.last()?.as_ident().cloned()).collect();
        // After an earlier right or full join on the same column, its value is no longer the first table's. DataFusion
        // would still compare with that table, so such a USING is replaced with an ON.
        let is_chained =
            names.iter().any(|name| self.find(name).is_some_and(|column| column.sources != column.tables[..1]));
        let conditions: Vec<_> = names.into_iter().map(|name| self.add_column(name, left, &right, kind)).collect();
        self.breaks_native_wildcard |=
            matches!(kind, JoinKind::Right | JoinKind::Full) || (kind == JoinKind::Left && does_right_sort_first);
        if is_chained {
            let and = |left: Expr, right: Expr| Expr::BinaryOp {
                left: left.into(),
                op: BinaryOperator::And,
                right: right.into(),
            };
            let conditions = conditions.into_iter().collect::<Option<Vec<_>>>().ok_or(UNRESOLVED_COLUMN)?;
            let condition = conditions.into_iter().reduce(and).ok_or(UNRESOLVED_COLUMN)?;
            *constraint = JoinConstraint::On(condition);
        }
        Ok(())
    }

    /// Records a USING column of the join of the tables `left` with `right`. Returns the join condition on it, or
    /// `None` if we cannot tell which of the left tables has the column.
    fn add_column(&mut self, name: Ident, left: &[Option<Ident>], right: &Ident, kind: JoinKind) -> Option<Expr> {
        if let [Some(only)] = left
            && self.find(&name).is_none()
        {
            let tables = vec![only.clone()];
            self.columns.push(MergedColumn { name: name.clone(), sources: tables.clone(), tables, is_complete: true });
        }
        if let Some(column) = self.columns.iter_mut().find(|column| column.resolves(&name)) {
            self.breaks_expanded_wildcard |= !column.is_complete && matches!(kind, JoinKind::Right | JoinKind::Full);
            return Some(column.join(right.clone(), kind));
        }
        let sources = if matches!(kind, JoinKind::Inner | JoinKind::Right) { vec![right.clone()] } else { Vec::new() };
        self.breaks_expanded_wildcard |= matches!(kind, JoinKind::Right | JoinKind::Full);
        if kind == JoinKind::Full {
            self.unresolved.push(Some(name.clone()));
        }
        self.columns.push(MergedColumn { name, tables: vec![right.clone()], sources, is_complete: false });
        None
    }

    fn find(&self, name: &Ident) -> Option<&MergedColumn> {
        self.columns.iter().find(|column| column.resolves(name))
    }

    /// Expands `*` into the merged columns, and then the other columns of each table.
    fn wildcard(&self, options: WildcardAdditionalOptions) -> Result<Vec<SelectItem>, PlanError> {
        let can_expand = !self.columns.is_empty() && !self.breaks_expanded_wildcard && options.to_string().is_empty();
        let named_tables: Option<Vec<_>> = self.tables.iter().cloned().collect();
        let (true, Some(tables)) = (can_expand, named_tables) else {
            return if self.breaks_native_wildcard {
                Err(UNRESOLVED_COLUMN)
            } else {
                Ok(vec![SelectItem::Wildcard(options)])
            };
        };
        let complete = self.columns.iter().filter(|column| column.is_complete);
        let mut items: Vec<_> =
            complete.map(|column| SelectItem::UnnamedExpr(Expr::Identifier(column.name.clone()))).collect();
        for table in tables {
            let in_table = self.columns.iter().filter(|column| column.tables.contains(&table));
            let mut merged = in_table.map(|column| column.name.clone());
            let first = merged.next();
            let opt_except =
                first.map(|first_element| ExceptSelectItem { first_element, additional_elements: merged.collect() });
            let table = SelectItemQualifiedWildcardKind::ObjectName(vec![table].into());
            items.push(SelectItem::QualifiedWildcard(
                table,
                WildcardAdditionalOptions { opt_except, ..Default::default() },
            ));
        }
        Ok(items)
    }

    fn spell_out(&self, tree: &mut impl VisitMut) -> Result<(), PlanError> {
        tree.visit(&mut BareNameRewriter { scope: self, subquery_depth: 0 }).break_value().map_or(Ok(()), Err)
    }
}

impl MergedColumn {
    /// Whether this column has that name and a known value.
    fn resolves(&self, name: &Ident) -> bool {
        is_same_name(&self.name, name) && !self.sources.is_empty()
    }

    /// Whether the value is a `coalesce`, which needs an alias to keep the column's name.
    fn is_computed(&self) -> bool {
        self.sources.len() > 1
    }

    fn in_table(&self, table: &Ident) -> Expr {
        Expr::CompoundIdentifier(vec![table.clone(), self.name.clone()])
    }

    fn value(&self) -> Expr {
        match self.sources.as_slice() {
            [only] => self.in_table(only),
            several => call("coalesce", several.iter().map(|table| self.in_table(table)).collect()),
        }
    }

    /// Merges one more table into the column. Returns the join condition.
    fn join(&mut self, table: Ident, kind: JoinKind) -> Expr {
        let equal =
            Expr::BinaryOp { left: self.value().into(), op: BinaryOperator::Eq, right: self.in_table(&table).into() };
        match kind {
            JoinKind::Inner | JoinKind::Left => {}
            JoinKind::Right => self.sources = vec![table.clone()],
            JoinKind::Full => self.sources.push(table.clone()),
        }
        self.tables.push(table);
        equal
    }
}

fn kind_and_constraint(operator: &mut JoinOperator) -> Option<(JoinKind, &mut JoinConstraint)> {
    Some(match operator {
        JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => (JoinKind::Inner, constraint),
        JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => (JoinKind::Left, constraint),
        JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => (JoinKind::Right, constraint),
        JoinOperator::FullOuter(constraint) => (JoinKind::Full, constraint),
        _ => return None,
    })
}

fn table_name(table: &TableFactor) -> Option<Ident> {
    match table {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
            Some(alias.name.clone())
        }
        TableFactor::Table { name, .. } => name.0.last()?.as_ident().cloned(),
        _ => None,
    }
}

fn case_folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() }
}

fn is_same_name(one: &Ident, other: &Ident) -> bool {
    case_folded(one) == case_folded(other)
}

/// Replaces the bare name of a merged column with its value.
/// A subquery is left alone, since it may have such a column of its own.
struct BareNameRewriter<'a> {
    scope: &'a JoinScope,
    subquery_depth: usize,
}

impl VisitorMut for BareNameRewriter<'_> {
    type Break = PlanError;

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<PlanError> {
        self.subquery_depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<PlanError> {
        self.subquery_depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<PlanError> {
        if self.subquery_depth > 0 {
            return ControlFlow::Continue(());
        }
        let Expr::Identifier(name) = &*expr else { return ControlFlow::Continue(()) };
        let covers_name = |column: &Option<Ident>| column.as_ref().is_none_or(|column| is_same_name(column, name));
        if self.scope.unresolved.iter().any(covers_name) {
            return ControlFlow::Break(UNRESOLVED_COLUMN);
        }
        if let Some(column) = self.scope.find(name) {
            *expr = column.value();
        }
        ControlFlow::Continue(())
    }
}
